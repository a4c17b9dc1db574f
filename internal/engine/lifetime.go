package engine

import "time"

// An answer's lifetime runs from its first query, and no use renews it. The table ends it.

// SetLifetime makes a lifetime the bound on silence too.
func (r *Rules) SetLifetime(lifetime time.Duration) {
	r.Lifetime, r.EmptyLifetime, r.Keep = lifetime, 0, lifetime+max(lifetime, 5*time.Minute)
}

// SetRecall sets the share of results to keep. With 0, silence gets no longer life than hits.
func (r *Rules) SetRecall(recall float64) {
	if r.Recall = recall; recall == 0 {
		r.SetLifetime(r.Lifetime)
	}
}

// Lifetime returns how long an answer is served.
func (e *Engine) Lifetime() time.Duration { return e.Limits().Lifetime }
