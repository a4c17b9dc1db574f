// Package stats is the one shape in which gwproxy reports on traffic, as JSON and
// as a table. Its JSON keys are a promise to users: add, but never rename.
package stats

import (
	"github.com/gwproxy/gwproxy/cachetable"
	"github.com/gwproxy/gwproxy/internal/engine"
	"net/netip"
)

// Report is what arrived, and what each cache made of it.
type Report struct {
	Connections Connections `json:"connections"`
	Frames      Directions  `json:"frames"`
	Runs        []Run       `json:"runs"`
}

// Connections counts connections by what they spoke.
type Connections struct {
	Gnutella uint64 `json:"gnutella"`
	TLS      uint64 `json:"tls"`
	G2       uint64 `json:"g2"`
	HTTP     uint64 `json:"http"`
	Refused  uint64 `json:"refused"`
	Other    uint64 `json:"other"`
}

// Directions counts the frames that arrived from inside and from outside.
type Directions struct {
	Outbound Frames `json:"outbound"`
	Inbound  Frames `json:"inbound"`
}

// Frames counts frames by type.
type Frames struct {
	Ping     uint64 `json:"ping"`
	Pong     uint64 `json:"pong"`
	Query    uint64 `json:"query"`
	QueryHit uint64 `json:"queryhit"`
	Push     uint64 `json:"push"`
	Bye      uint64 `json:"bye"`
	QRP      uint64 `json:"qrp"`
	Vendor   uint64 `json:"vendor"`
	Other    uint64 `json:"other"`
}

// Label says which cache a run describes.
type Label struct {
	Mode    string `json:"mode"`
	Policy  string `json:"policy"`
	Profile string `json:"profile"`
}

// Setup is a cache to run, and the label to report it under.
type Setup struct {
	Label  Label
	Config engine.Config
}

// Run is the traffic as it is, or would be, with one cache at work.
type Run struct {
	Label
	Wire          Wire              `json:"wire"`
	Queries       Flow              `json:"queries"`
	Hits          Flow              `json:"hits"`
	Cache         Cache             `json:"cache"`
	Bypassed      map[string]uint64 `json:"bypassed"`
	Stored        Stored            `json:"stored"`
	Removed       map[string]uint64 `json:"removed"`
	WANBytesSaved int64             `json:"wan_bytes_saved"`
	// Recall, Precision and Success are nil where the true answers are unknown.
	Recall    *float64 `json:"recall"`
	Precision *float64 `json:"precision"`
	Success   *float64 `json:"success"`
	// EstimatedRecall is the cache's own measure of Recall, or nil while it has none.
	EstimatedRecall *float64 `json:"estimated_recall"`
	Checks          Checks   `json:"checks"`
	// Distrusted lists the neighbors whose answers are not cached, since they are new every time.
	Distrusted []netip.AddrPort `json:"distrusted"`
	// Repeated says whether any neighbor was asked a question twice that can be cached. It is nil
	// where that is unknown.
	Repeated *bool `json:"repeated"`
}

// Checks is what the cache has done to keep results, and what it has found.
type Checks struct {
	Joined        uint64 `json:"joined"`
	Released      uint64 `json:"released"`
	Held          uint64 `json:"held"`
	Rechecks      uint64 `json:"rechecks"`
	Comparisons   uint64 `json:"comparisons"`
	Disagreements uint64 `json:"disagreements"`
	// Results is what askers got, and EstimatedLost what they did not.
	Results       uint64  `json:"results"`
	EstimatedLost float64 `json:"estimated_lost"`
	// CountedResults is the results that the estimate of recall rests on. It leaves out repeats, and
	// hits that nobody could be served.
	CountedResults float64 `json:"counted_results"`
	// RecentRecall is the estimate for the latest traffic, and TargetRecall the one to keep.
	RecentRecall *float64 `json:"recent_recall"`
	TargetRecall *float64 `json:"target_recall"`
}

// ByName returns the counts of events, under their JSON keys.
func (c Checks) ByName() map[string]uint64 {
	return map[string]uint64{"joined": c.Joined, "released": c.Released, "held": c.Held, "rechecks": c.Rechecks, "comparisons": c.Comparisons, "disagreements": c.Disagreements}
}

// Flow is four of the eight rows of the paper's traffic table.
type Flow struct {
	FromOutside uint64 `json:"from_outside"`
	ToInside    uint64 `json:"to_inside"`
	FromInside  uint64 `json:"from_inside"`
	ToOutside   uint64 `json:"to_outside"`
}

// Cache counts the queries in a cached direction by their outcome.
type Cache struct {
	Hit       uint64 `json:"hit"`
	Miss      uint64 `json:"miss"`
	Duplicate uint64 `json:"duplicate"`
	Bypass    uint64 `json:"bypass"`
	Withheld  uint64 `json:"withheld"`
}

// Stored is what the cache holds.
type Stored struct {
	Entries int `json:"entries"`
	Hits    int `json:"hits"`
	Bytes   int `json:"bytes"`
}

// NewRun reports an engine's counters.
func NewRun(label Label, c engine.Counters) Run {
	r := Run{
		Label: label, Queries: newFlow(c.Queries), Hits: newFlow(c.Hits),
		Cache: Cache{
			Hit: c.CacheHits(), Miss: c.Misses(),
			Duplicate: c.Outcomes[engine.Duplicate], Withheld: c.Outcomes[engine.Withheld],
		},
		Bypassed: map[string]uint64{}, Stored: Stored(c.Usage), WANBytesSaved: int64(c.WANBytesSaved),
		Removed: map[string]uint64{
			"expired": c.Left[cachetable.Expired], "evicted": c.Left[cachetable.Evicted], "purged": c.Left[cachetable.Removed],
		},
		Checks: Checks{
			Joined: c.Outcomes[engine.Joined], Released: c.Released, Held: c.Outcomes[engine.Held], Rechecks: c.Outcomes[engine.Rechecked],
			Comparisons: c.Comparisons, Disagreements: c.Disagreements, Results: c.Results,
		},
	}
	if e := c.Estimate; e != nil {
		r.EstimatedRecall = c.EstimatedRecall()
		r.Checks.EstimatedLost = e.Total.Lost
		r.Checks.CountedResults = e.Total.Results
		r.Checks.RecentRecall = new(e.Recent.Recall())
	}
	r.Distrusted = append([]netip.AddrPort{}, c.Distrusted...) // An empty list is not null.
	if c.Target > 0 {
		r.Checks.TargetRecall = &c.Target
	}
	for _, reason := range engine.Bypasses {
		r.Bypassed[reason.String()] = c.Outcomes[reason]
		r.Cache.Bypass += c.Outcomes[reason]
	}
	return r
}

func newFlow(f engine.Flow) Flow {
	return Flow{
		FromOutside: f.From[engine.Outside], ToInside: f.To[engine.Inside],
		FromInside: f.From[engine.Inside], ToOutside: f.To[engine.Outside],
	}
}

// Cacheable is how many queries the cache could consider.
func (c Cache) Cacheable() uint64 { return c.Hit + c.Miss + c.Duplicate + c.Withheld }

// MissRatio is the share of cacheable queries that were forwarded, or nil if
// there were none.
func (c Cache) MissRatio() *float64 { return Share(c.Miss, c.Cacheable()) }

// HitRatio is the share of them that the cache answered.
func (c Cache) HitRatio() *float64 { return Share(c.Hit, c.Cacheable()) }

// Share returns part/whole, or nil if whole is 0.
func Share(part, whole uint64) *float64 {
	if whole == 0 {
		return nil
	}
	return new(float64(part) / float64(whole))
}
