package daemon

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/gwproxy/gwproxy/internal/engine"
	"github.com/gwproxy/gwproxy/internal/engine/stats"
	"github.com/gwproxy/gwproxy/internal/live/admin"
	"github.com/gwproxy/gwproxy/internal/live/handover"
)

// answerTime is how long an earlier process, which may be frozen, is waited for.
const answerTime = time.Second

// earlier are the processes that have handed over and still run, the newest first.
type earlier struct {
	following sync.Mutex // held across a round of questions
	stopping  sync.WaitGroup

	mu  sync.Mutex
	all []standing
}

func (e *earlier) standings() []standing {
	e.mu.Lock()
	defer e.mu.Unlock()
	return slices.Clone(e.all)
}

func (e *earlier) pids() (pids []int) {
	for _, s := range e.standings() {
		pids = append(pids, s.PID)
	}
	return pids
}

func (e *earlier) describe() (all []admin.Process) {
	for _, s := range e.standings() {
		all = append(all, s.Process)
	}
	return all
}

// askEach asks them all at once. One that has ended gives the zero answer, and no error.
func askEach[T any](ctx context.Context, pids []int, path string, question any) (answers []T, errs []error) {
	answers, errs = make([]T, len(pids)), make([]error, len(pids))
	var asking sync.WaitGroup
	for i, pid := range pids {
		asking.Go(func() {
			if err := Process(pid).ask(ctx, path, question, &answers[i]); !errors.Is(err, handover.ErrNoGateway) {
				errs[i] = err
			}
		})
	}
	asking.Wait()
	return answers, errs
}

// followEarlier forgets the processes that have ended, and tells the engines who is linked to
// the others.
func (d *Daemon) followEarlier() {
	e := &d.earlier
	e.following.Lock()
	defer e.following.Unlock()
	before := e.standings()
	if len(before) == 0 {
		return
	}
	ctx, cancel := context.WithTimeout(context.Background(), answerTime)
	defer cancel()
	all, errs := askEach[standing](ctx, e.pids(), "/standing", nil)
	var linked []engine.Linked
	for i := range all {
		if errs[i] != nil {
			all[i] = before[i]
		}
		linked = append(linked, all[i].Linked...)
	}
	e.mu.Lock()
	e.all = slices.DeleteFunc(all, func(s standing) bool { return s.PID == 0 })
	e.mu.Unlock()
	for _, cache := range d.Engines() {
		cache.LinkedElsewhere(linked)
	}
}

// links leaves out those of a process that does not answer.
func (e *earlier) links(ctx context.Context) (all []stats.Link) {
	ctx, cancel := context.WithTimeout(ctx, answerTime)
	defer cancel()
	pids := e.pids()
	lists, _ := askEach[[]stats.Link](ctx, pids, "/links", nil)
	for i, links := range lists {
		for _, l := range links {
			l.PID = pids[i]
			all = append(all, l)
		}
	}
	return all
}

func (e *earlier) purge(ctx context.Context, f engine.Filter) error {
	ctx, cancel := context.WithTimeout(ctx, 5*answerTime)
	defer cancel()
	_, errs := askEach[admin.Purged](ctx, e.pids(), "/purge", f)
	return errors.Join(errs...)
}

// stop has them drain and end, or end at once when hurried is done. It does not wait.
func (e *earlier) stop(hurried context.Context, drain time.Duration) {
	const removingRules, poll = 5 * time.Second, 50 * time.Millisecond
	ctx, cancel := context.WithTimeout(context.Background(), drain+removingRules)
	for _, pid := range e.pids() {
		e.stopping.Go(func() {
			for path := "/stop"; ctx.Err() == nil; time.Sleep(poll) {
				if errors.Is(Process(pid).ask(ctx, path, nil, nil), handover.ErrNoGateway) {
					return
				}
				if hurried.Err() != nil {
					path = "/hurry"
				}
			}
		})
	}
	go func() { e.stopping.Wait(); cancel() }()
}
