package recall

const (
	// firstRecheck is the use at which an answer with hits is first rechecked. An empty answer
	// already rests on two queries, so it waits twice as long.
	firstRecheck      = 4
	firstEmptyRecheck = 8
	// backoffBits makes the gap four times as long after each recheck that found nothing new, up
	// to maxAgreements times.
	backoffBits   = 2
	maxAgreements = 5
)

// A Schedule says when an answer is next rechecked. The zero value is that of a new answer.
type Schedule struct {
	// Risk is how many results the answer's replies are expected to have lacked, since the
	// network was last asked.
	Risk float32
	// uses counts the searches that have wanted the answer in that time.
	uses uint16
	// agreements counts the rechecks in a row that found nothing new.
	agreements uint8
}

func (s *Schedule) gap(isEmpty bool) uint16 {
	first := uint16(firstRecheck)
	if isEmpty {
		first = firstEmptyRecheck
	}
	return first << (backoffBits * s.agreements)
}

// RecordUse counts a search that wants the answer.
func (s *Schedule) RecordUse(isEmpty bool) { s.uses = min(s.uses+1, s.gap(isEmpty)) }

// Due reports whether the answer has been used often enough to be rechecked.
func (s *Schedule) Due(isEmpty bool) bool { return s.uses >= s.gap(isEmpty) }

// Restart is for an answer about which the network is being asked.
func (s *Schedule) Restart() {
	s.Risk = 0
	s.uses = 0
}

// Agree puts the next recheck off. The engine counts on agreement until a hit shows otherwise.
func (s *Schedule) Agree() { s.agreements = min(s.agreements+1, maxAgreements) }

// Disagree brings the next recheck as near as the first.
func (s *Schedule) Disagree() { s.agreements = 0 }
