package daemon

import (
	"cmp"
	"fmt"
	"strings"
	"time"
)

// Periods are the intervals of the gateway's periodic work. A zero value stands for the
// default. Tests shorten them, so that they need not wait.
type Periods struct {
	// Renew is how often the lease is renewed, the engines are pinged and the watchdog is fed.
	Renew time.Duration
	// Repair is how often the firewall rules or filters are checked.
	Repair time.Duration
	// KeepAlive is how long a connection may be idle before a TCP keep-alive is sent.
	KeepAlive time.Duration
}

func (p Periods) withDefaults() Periods {
	return Periods{
		Renew:     cmp.Or(p.Renew, 500*time.Millisecond),
		Repair:    cmp.Or(p.Repair, 3*time.Second),
		KeepAlive: p.KeepAlive, // Zero leaves the 15 s that Go sets on every connection.
	}
}

// ParsePeriods reads a list such as "repair=200ms,keep-alive=1s". The list may be empty.
func ParsePeriods(list string) (Periods, error) {
	var p Periods
	fields := map[string]*time.Duration{"renew": &p.Renew, "repair": &p.Repair, "keep-alive": &p.KeepAlive}
	for item := range strings.FieldsFuncSeq(list, func(c rune) bool { return c == ',' }) {
		name, value, _ := strings.Cut(item, "=")
		period, err := time.ParseDuration(value)
		if fields[name] == nil || err != nil || period <= 0 {
			return Periods{}, fmt.Errorf("%q is not renew, repair or keep-alive with a time above zero, as in repair=200ms", item)
		}
		*fields[name] = period
	}
	return p, nil
}
