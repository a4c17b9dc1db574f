package daemon

import (
	"bufio"
	"context"
	"encoding/gob"
	"errors"
	"io"
	"time"

	"github.com/gwproxy/gwproxy/cachetable"
	"github.com/gwproxy/gwproxy/internal/engine"
	"github.com/gwproxy/gwproxy/internal/live/admin"
	"github.com/gwproxy/gwproxy/internal/live/handover"
)

// copyTime bounds the copying of the cache. What has not come by then is learned again.
const copyTime = handover.StartTime / 2

// A copy of the cache is a stream of these, in gob, which lets later releases add fields.
type copyBatch struct {
	Realm   string
	Answers []copiedAnswer
}

type copiedAnswer struct {
	Key      []byte
	Age      time.Duration // since two processes' clocks differ after a step
	WANBytes uint32
	Hits     []cachetable.Hit
	Siblings []cachetable.Neighbor
}

// firstPolicy returns one engine for each mode.
func (d *Daemon) firstPolicy() (engines []*engine.Engine) {
	for i, e := range d.Engines() {
		if d.Caches[i].Label.Policy == d.Caches[0].Label.Policy {
			engines = append(engines, e)
		}
	}
	return engines
}

func (d *Daemon) writeCache(w io.Writer) {
	out := gob.NewEncoder(w)
	for _, e := range d.firstPolicy() {
		e.Copy(d.Now(), func(answers []engine.Copied) bool {
			batch, now := copyBatch{Realm: d.Caches[0].Config.Rules.Realm()}, d.Now()
			for _, a := range answers {
				batch.Answers = append(batch.Answers, copiedAnswer{a.Key.Append(nil), now.Sub(a.Captured), a.WANBytes, a.Hits, a.Siblings})
			}
			return out.Encode(batch) == nil
		})
	}
}

// inherit learns of the earlier processes, and copies the cache of the first. A gateway
// works without that, so a failure is only logged.
func (d *Daemon) inherit(pids []int) {
	for _, pid := range pids {
		d.earlier.all = append(d.earlier.all, standing{Process: admin.Process{PID: pid}})
	}
	d.followEarlier()
	ctx, cancel := context.WithTimeout(context.Background(), copyTime)
	defer cancel()
	began, taken := time.Now(), 0
	err := Process(pids[0]).stream(ctx, "/cache", nil, func(r io.Reader) (err error) { taken, err = d.readCache(r); return err })
	if err != nil {
		d.Log.Warn("the cache was not copied whole", "entries", taken, "error", err)
		return
	}
	d.Log.Info("copied the cache", "entries", taken, "took", time.Since(began).Round(time.Millisecond).String())
}

func (d *Daemon) readCache(r io.Reader) (taken int, _ error) {
	for in := gob.NewDecoder(bufio.NewReader(r)); ; {
		var batch copyBatch
		if err := in.Decode(&batch); errors.Is(err, io.EOF) {
			return taken, nil
		} else if err != nil {
			return taken, err
		}
		if batch.Realm != d.Caches[0].Config.Rules.Realm() {
			return taken, errors.New("its answers were learned under another profile, or other rules for keys and silence")
		}
		var answers []engine.Copied
		now := d.Now()
		for _, a := range batch.Answers {
			if key, ok := cachetable.ParseKey(a.Key); ok {
				shared := engine.Shared{Key: key, Hits: a.Hits, Captured: now.Add(-a.Age), WANBytes: a.WANBytes}
				answers = append(answers, engine.Copied{Shared: shared, Siblings: a.Siblings})
			}
		}
		for _, e := range d.Engines() {
			taken += e.Inherit(answers, now)
		}
	}
}
