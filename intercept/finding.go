package intercept

import "github.com/gwproxy/gwproxy/internal/base/fault"

// Severity is how much a finding matters.
type Severity string

// Only Fatal means that interception will not work.
const (
	Fine    Severity = "ok"
	Warning Severity = "warning"
	Fatal   Severity = "error"
)

// Finding is one thing that [Check] has to say about the host.
type Finding struct {
	Severity Severity `json:"severity"`
	Problem  string   `json:"finding"`
	Remedy   string   `json:"remedy,omitempty"`
}

// InlineWorks is among the findings when [Inline] is the method that would be used.
var InlineWorks = Finding{Severity: Fine, Problem: "inline works, so the router's firewall and routing apply as they do now"}

// findingOf takes an error's cause for the problem, and its remedy if it has one.
func findingOf(severity Severity, err error) Finding {
	cause, remedy := fault.Split(err)
	return Finding{severity, cause, remedy}
}
