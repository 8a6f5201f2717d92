// Package timing keeps histograms of durations. Adding to one takes no lock and
// allocates nothing, so every load can be timed.
package timing

import (
	"sync/atomic"
	"time"
)

// Bounds are the upper ends of a histogram's buckets.
var Bounds = [...]time.Duration{
	25 * time.Microsecond, 100 * time.Microsecond, 250 * time.Microsecond, time.Millisecond, 2500 * time.Microsecond,
	10 * time.Millisecond, 25 * time.Millisecond, 100 * time.Millisecond, 250 * time.Millisecond, time.Second, 10 * time.Second,
}

// A Histogram is safe for concurrent use. Its zero value is empty.
type Histogram struct {
	buckets [len(Bounds) + 1]atomic.Uint64
	sum     atomic.Int64
}

// Since counts the time from start until now.
func (h *Histogram) Since(start time.Time) { h.Add(time.Since(start)) }

// Add counts one event.
func (h *Histogram) Add(took time.Duration) {
	i := 0
	for i < len(Bounds) && took > Bounds[i] {
		i++
	}
	h.buckets[i].Add(1)
	h.sum.Add(int64(took))
}

// Totals are a histogram's counts at one moment.
type Totals struct {
	Count uint64
	Sum   time.Duration
	UpTo  [len(Bounds)]uint64 `json:"-"` // the events that took no longer than each bound
}

// Totals returns the counts so far.
func (h *Histogram) Totals() Totals {
	t := Totals{Sum: time.Duration(h.sum.Load())}
	for i := range h.buckets {
		t.Count += h.buckets[i].Load()
		if i < len(Bounds) {
			t.UpTo[i] = t.Count
		}
	}
	return t
}

// MeanSince is the mean of the events after earlier, or zero if there were none.
func (t Totals) MeanSince(earlier Totals) time.Duration {
	if t.Count <= earlier.Count {
		return 0
	}
	return (t.Sum - earlier.Sum) / time.Duration(t.Count-earlier.Count)
}
