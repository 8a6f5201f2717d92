package cache_test

import (
	"context"
	"fmt"
	"math/rand/v2"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/require"

	"pgjsonb-storaged/internal/zodb"
	"pgjsonb-storaged/storage/internal/cache"
)

func revision(oid zodb.OID, tid zodb.TID) cache.Revision {
	return cache.Revision{OID: oid, TID: tid, Data: fmt.Appendf(nil, "%d at %d", oid, tid)}
}

// A world is a database, a feed that lags behind it, and reads that are under way.
type world struct {
	cache   *cache.Cache
	writers []zodb.OID // of commit 1, 2, …
	told    zodb.TID
	reads   []func()
}

// truth is the revision before a tid, as of a commit.
func (w *world) truth(oid zodb.OID, before, asOf zodb.TID) (r cache.Revision) {
	for tid := zodb.TID(1); tid <= asOf && r.End == 0; tid++ {
		switch {
		case w.writers[tid-1] != oid:
		case tid < before:
			r = revision(oid, tid)
		default:
			r.End = tid
		}
	}
	return r
}

func (w *world) step(chance *rand.Rand) {
	oid, last := zodb.OID(chance.IntN(6)), zodb.TID(len(w.writers))
	switch n := chance.IntN(100); {
	case n < 20:
		w.writers = append(w.writers, oid)
		if n < 10 { // this daemon's own
			w.cache.Offer(last+1, []*cache.Revision{new(revision(oid, last+1))})
		}
	case n < 50 && w.told < last:
		w.told++
		w.cache.Committed(w.told, []zodb.OID{w.writers[w.told-1]})
	case n >= 50 && n < 70:
		fetch, found := w.cache.Begin(oid), w.truth(oid, last+1, last)
		w.reads = append(w.reads, func() {
			if found.TID != 0 {
				fetch.Found(found)
			}
			fetch.End()
		})
	case n >= 70 && n < 99 && len(w.reads) > 0:
		i := chance.IntN(len(w.reads))
		w.reads[i]()
		w.reads = append(w.reads[:i], w.reads[i+1:]...)
	case n == 99:
		w.cache.Reset(w.told)
	}
}

func TestCache_IsNeverOutOfDateHoweverReadsAndCommitsInterleave(t *testing.T) {
	t.Parallel()
	var current, superseded int
	for seed := range uint64(60) {
		chance, limit := rand.New(rand.NewPCG(seed, 0)), int64(5000<<(seed%4))
		w := &world{cache: cache.New(limit)}
		for range 500 {
			w.step(chance)
			oid, before := zodb.OID(chance.IntN(6)), w.told+2-min(zodb.TID(chance.IntN(8)), w.told)
			got, held := w.cache.Before(oid, before)
			if !held {
				continue
			}
			require.Equal(t, w.truth(oid, before, zodb.TID(len(w.writers))).TID, got.TID, "seed %d", seed)
			require.Equal(t, w.truth(oid, before, w.told), got, "seed %d", seed)
			if got.End == 0 {
				current++
			} else {
				superseded++
			}
		}
	}
	require.Greater(t, min(current, superseded), 500, "the cache must have answered")
}

func TestCache_StaysInItsBoundAndKeepsWhatIsUsed(t *testing.T) {
	t.Parallel()
	const limit = 20_000
	c := cache.New(limit)
	for tid := zodb.TID(1); tid <= 1000; tid++ {
		oid := zodb.OID(tid)
		c.Offer(tid, []*cache.Revision{new(revision(oid, tid)), {OID: 0, Data: make([]byte, limit/2)}})
		c.Committed(tid, []zodb.OID{oid, 0})
		_, held := c.Before(1, tid+1)
		require.True(t, held)
		bytes, _ := c.Stats()
		require.LessOrEqual(t, bytes, int64(limit))
	}
	require.Zero(t, c.Current(2), "it was never used")
	require.Zero(t, c.Current(0), "it is too large")
	require.EqualValues(t, 1000, c.Current(1000))
}

func TestCache_ForgetsWhatWasPruned(t *testing.T) {
	t.Parallel()
	c := cache.New(1 << 20)
	c.Offer(1, []*cache.Revision{new(revision(7, 1))})
	c.Committed(1, []zodb.OID{7})
	c.Committed(2, []zodb.OID{7})
	_, held := c.Before(7, 2)
	require.True(t, held)
	c.Pruned(2)
	_, held = c.Before(7, 2)
	require.False(t, held)
}

func TestJoin_WaitsForTheReadThatIsUnderWay(t *testing.T) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		c := cache.New(1 << 20)
		c.Reset(5)
		require.False(t, c.Join(context.Background(), 7))
		fetch, found := c.Begin(7), make(chan zodb.TID, 1)
		go func() {
			c.Join(context.Background(), 7)
			found <- c.Current(7)
		}()
		synctest.Wait()
		fetch.Found(revision(7, 3))
		fetch.End()
		require.EqualValues(t, 3, <-found)
	})
}
