package report

import (
	"encoding/csv"
	"fmt"
	"io"
	"strconv"

	"github.com/gwproxy/gwproxy/internal/replay"
)

// CSV writes a header and one row for each run. No cell comes from the network.
func CSV(w io.Writer, r replay.Result) error {
	share := func(v *float64) string {
		if v == nil {
			return ""
		}
		return strconv.FormatFloat(*v, 'f', 6, 64)
	}
	var rows [][]string
	for _, run := range r.Runs {
		var header, row []string
		put := func(name string, value any) { header, row = append(header, name), append(row, fmt.Sprint(value)) }
		put("mode", run.Mode)
		put("policy", run.Policy)
		put("profile", run.Profile)
		putAll := func(prefix string, counts map[string]uint64, names ...string) {
			for _, name := range names {
				put(prefix+name, counts[name])
			}
		}
		legs := []string{"from_outside", "to_inside", "from_inside", "to_outside"}
		putAll("queries_", run.Queries.ByName(), legs...)
		putAll("hits_", run.Hits.ByName(), legs...)
		putAll("cache_", run.Cache.ByName(), "hit", "miss", "duplicate", "bypass", "withheld")
		put("miss_ratio", share(run.Cache.MissRatio()))
		put("wan_bytes_saved", run.WANBytesSaved)
		put("wire_bytes_saved", run.Wire.Saved())
		put("recall", share(run.Recall))
		put("precision", share(run.Precision))
		put("estimated_recall", share(run.EstimatedRecall))
		put("wire_saving", share(run.Wire.Saving()))
		put("wire_bytes", run.Wire.Bytes)
		put("wire_uncached_bytes", run.Wire.UncachedBytes)
		put("wire_packets", run.Wire.Packets)
		put("wire_uncached_packets", run.Wire.UncachedPackets)
		put("success", share(run.Success))
		if rows == nil {
			rows = append(rows, header)
		}
		rows = append(rows, row)
	}
	return csv.NewWriter(w).WriteAll(rows)
}
