package storage

import (
	"cmp"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"pgjsonb-storaged/internal/timing"
	"pgjsonb-storaged/internal/zodb"
)

// Stats is what this process has done since it opened the storage.
type Stats struct {
	Loads, Stores, Commits, Aborts int64
	Opaque                         int64 // records stored with no state
	Conflicts                      int64 // raised, or sent to the client
	ConflictsResolved              int64 // merged here
	Active                         int64 // transactions begun and not ended
	Waiting                        int64 // votes that wait for the commit lock
	LockedSince                    time.Time
	BlockedBy                      string // what commits have been waiting for, if they make no progress
	CacheBytes, CacheHits          int64

	LoadTime, LockWait timing.Totals
	CommitTime         timing.Totals // from the last vote's start until the commit is durable
}

type counters struct {
	loads, stores, commits, aborts atomic.Int64
	opaque, conflicts, resolved    atomic.Int64
	active, waiting                atomic.Int64
	working                        atomic.Int64 // votes and finishes under way
	blockedBy                      atomic.Pointer[string]
	lockedSince                    atomic.Pointer[time.Time]
	loadTime, lockWait, commitTime timing.Histogram
	contended                      contention
}

// startWork counts a vote or a finish as under way, until the function that it returns is called.
func (c *counters) startWork() (done func()) {
	c.working.Add(1)
	return func() { c.working.Add(-1) }
}

// Stats returns the current counts. LockedSince is zero unless this process
// holds the commit lock.
func (s *Storage) Stats() Stats {
	c := &s.counters
	stats := Stats{
		Loads: c.loads.Load(), Stores: c.stores.Load(), Commits: c.commits.Load(), Aborts: c.aborts.Load(),
		Opaque: c.opaque.Load(), Conflicts: c.conflicts.Load(), ConflictsResolved: c.resolved.Load(),
		Active: c.active.Load(), Waiting: c.waiting.Load(),
		LoadTime: c.loadTime.Totals(), LockWait: c.lockWait.Totals(), CommitTime: c.commitTime.Totals(),
	}
	stats.CacheBytes, stats.CacheHits = s.cache.Stats()
	if since := c.lockedSince.Load(); since != nil {
		stats.LockedSince = *since
	}
	if cause := c.blockedBy.Load(); cause != nil {
		stats.BlockedBy = *cause
	}
	return stats
}

// A Contended is an object that has had conflicts, whether or not they were resolved.
type Contended struct {
	OID   zodb.OID `json:",string"`
	Class string
	Count int64
}

// Past so many objects, the less contended half is forgotten.
const maxContended = 1024

type contention struct {
	mu      sync.Mutex
	objects map[zodb.OID]Contended
}

func (c *contention) add(conflicts []failedPrecondition) {
	if len(conflicts) == 0 {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.objects == nil {
		c.objects = map[zodb.OID]Contended{}
	}
	for _, conflict := range conflicts[:min(len(conflicts), maxContended/2)] {
		c.objects[conflict.oid] = Contended{conflict.oid, conflict.class(), c.objects[conflict.oid].Count + 1}
	}
	if len(c.objects) > maxContended {
		for _, object := range c.ranked()[maxContended/2:] {
			delete(c.objects, object.OID)
		}
	}
}

func (c *contention) ranked() []Contended {
	return slices.SortedFunc(maps.Values(c.objects), func(a, b Contended) int {
		return cmp.Or(cmp.Compare(b.Count, a.Count), cmp.Compare(a.OID, b.OID))
	})
}

// MostContended returns up to n objects, the worst first.
func (s *Storage) MostContended(n int) []Contended {
	c := &s.counters.contended
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.ranked()[:min(n, len(c.objects))]
}
