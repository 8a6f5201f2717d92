package storage

import (
	"sync/atomic"
	"time"
)

// Stats is what this process has done since it opened the storage.
type Stats struct {
	Loads, Stores, Commits, Aborts int64
	Conflicts                      int64 // raised, or sent to the client
	ConflictsResolved              int64 // merged here
	Active                         int64 // transactions begun and not ended
	Waiting                        int64 // votes that wait for the commit lock
	LockedSince                    time.Time
}

type counters struct {
	loads, stores, commits, aborts atomic.Int64
	conflicts, resolved            atomic.Int64
	active, waiting                atomic.Int64
	lockedSince                    atomic.Pointer[time.Time]
}

// Stats returns the current counts. LockedSince is zero unless this process
// holds the commit lock.
func (s *Storage) Stats() Stats {
	c := &s.counters
	stats := Stats{
		Loads: c.loads.Load(), Stores: c.stores.Load(), Commits: c.commits.Load(), Aborts: c.aborts.Load(),
		Conflicts: c.conflicts.Load(), ConflictsResolved: c.resolved.Load(),
		Active: c.active.Load(), Waiting: c.waiting.Load(),
	}
	if since := c.lockedSince.Load(); since != nil {
		stats.LockedSince = *since
	}
	return stats
}
