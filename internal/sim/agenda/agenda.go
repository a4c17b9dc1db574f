// Package agenda keeps a simulation's events in the order of their virtual time.
package agenda

import (
	"container/heap"
	"time"
)

// An Agenda is what is to happen. The zero value is empty and ready.
type Agenda struct{ events events }

// Add schedules an event. Events of one time run in an order that is arbitrary but repeatable.
func (a *Agenda) Add(at time.Duration, do func()) { heap.Push(&a.events, event{at, do}) }

// Run does all that is due until some time, and calls setClock before each event.
func (a *Agenda) Run(until time.Duration, setClock func(time.Duration)) {
	for len(a.events) > 0 && a.events[0].at <= until {
		e := heap.Pop(&a.events).(event)
		setClock(e.at)
		e.do()
	}
}

type event struct {
	at time.Duration
	do func()
}

// events is a heap with the earliest event first.
type events []event

func (h events) Len() int           { return len(h) }
func (h events) Less(i, j int) bool { return h[i].at < h[j].at }
func (h events) Swap(i, j int)      { h[i], h[j] = h[j], h[i] }
func (h *events) Push(x any)        { *h = append(*h, x.(event)) }

func (h *events) Pop() any {
	last := (*h)[len(*h)-1]
	*h = (*h)[:len(*h)-1]
	return last
}
