package web

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"pgjsonb-storaged/storage"
)

// The plots reach back so many samples.
const (
	sampleInterval = time.Second
	keptSamples    = 300
)

// A sample is one second's work: rates, and mean times in milliseconds.
type sample struct{ Loads, Commits, LoadTime, CommitTime float64 }

type recent struct {
	mu      sync.Mutex
	samples map[string][]sample // by storage; replaced, never changed
}

func (r *recent) run(ctx context.Context, daemon Daemon) {
	before, since := map[string]storage.Stats{}, time.Now()
	for {
		select {
		case <-ctx.Done():
			return
		case <-time.After(sampleInterval):
		}
		samples, seconds := map[string][]sample{}, time.Since(since).Seconds()
		since = time.Now()
		maps.Copy(samples, r.get())
		for _, now := range daemon.Summary().Storages {
			last, kept := before[now.Name], samples[now.Name]
			samples[now.Name] = append(slices.Clone(kept[max(0, len(kept)+1-keptSamples):]), sample{
				Loads: float64(now.Loads-last.Loads) / seconds, Commits: float64(now.Commits-last.Commits) / seconds,
				LoadTime:   1000 * now.LoadTime.MeanSince(last.LoadTime).Seconds(),
				CommitTime: 1000 * now.CommitTime.MeanSince(last.CommitTime).Seconds(),
			})
			before[now.Name] = now.Stats
		}
		r.mu.Lock()
		r.samples = samples
		r.mu.Unlock()
	}
}

func (r *recent) get() map[string][]sample {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.samples
}
