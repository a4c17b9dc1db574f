package inline

// Outcome is what became of a connection that began with the greeting.
type Outcome uint8

// The first five are those of bpf/tables.h.
const (
	OtherPort Outcome = iota
	Unsure
	Paused
	TableFull
	Late
	Taken
	Declined
	Failed
	Uncacheable
	Local
	Unroutable
	outcomeCount

	kernelOutcomes = Taken
)

var outcomeNames = [outcomeCount]string{"other_port", "unsure", "paused", "table_full", "late", "taken", "declined", "failed", "uncacheable", "local", "unroutable"}

// Outcomes counts the greetings, by the name of what became of them.
func (t *Tap) Outcomes() map[string]uint64 {
	var inKernel [outcomeCount]uint64
	_ = t.Variables["outcomes"].Get(inKernel[:kernelOutcomes]) // it reads mapped memory
	counts := map[string]uint64{}
	for o, name := range outcomeNames {
		counts[name] = inKernel[o] + t.outcomes[o].Load()
	}
	return counts
}

// OtherPorts counts the greetings on ports that are not taken, for the latest 1,024 of them.
func (t *Tap) OtherPorts() map[uint16]uint64 {
	counts := map[uint16]uint64{}
	var port uint16
	var seen uint64
	for ports := t.Maps["other_ports"].Iterate(); ports.Next(&port, &seen); {
		counts[port] = seen
	}
	return counts
}
