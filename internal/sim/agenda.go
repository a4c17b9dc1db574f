package sim

import (
	"container/heap"
	"time"
)

// An agenda is what is to happen, the earliest first.
type agenda []event

type event struct {
	at time.Duration
	do func()
}

func (a *agenda) add(at time.Duration, do func()) { heap.Push(a, event{at, do}) }

// run does all that is due until some time.
func (a *agenda) run(until time.Duration, setClock func(time.Duration)) {
	for len(*a) > 0 && (*a)[0].at <= until {
		e := heap.Pop(a).(event)
		setClock(e.at)
		e.do()
	}
}

func (a agenda) Len() int           { return len(a) }
func (a agenda) Less(i, j int) bool { return a[i].at < a[j].at }
func (a agenda) Swap(i, j int)      { a[i], a[j] = a[j], a[i] }
func (a *agenda) Push(x any)        { *a = append(*a, x.(event)) }
func (a *agenda) Pop() any          { last := (*a)[len(*a)-1]; *a = (*a)[:len(*a)-1]; return last }
