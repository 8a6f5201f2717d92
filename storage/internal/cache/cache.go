// Package cache keeps rebuilt records in memory, for all of a daemon's clients.
//
// The commit feed reports every commit to it, in order. It answers only for snapshots
// up to the last of those commits. So a lookup may miss, but a hit is never out of date.
//
// Records enter in two ways: a Fetch brings those read from the database, and Offer
// brings those that this daemon has just committed.
package cache

import (
	"container/list"
	"slices"
	"sync"

	"pgjsonb-storaged/internal/zodb"
)

const (
	// Superseded revisions serve snapshots and merges, which lag by a few commits.
	maxRevisions    = 32  // of one object
	supersededShare = 8   // superseded revisions may fill 1/8 of the cache
	recordShare     = 16  // one record may fill 1/16 of the cache
	overhead        = 250 // bytes of bookkeeping for each revision
)

// A Revision is an object's record from one commit until another. Its slices are
// shared, and nobody changes them.
type Revision struct {
	OID  zodb.OID
	Data []byte
	Refs []zodb.OID // in the record's order
	TID  zodb.TID
	End  zodb.TID // zero while it is current
}

// Size is the memory that the revision takes in a cache.
func (r *Revision) Size() int64 { return int64(cap(r.Data) + 8*cap(r.Refs) + overhead) }

type entry struct {
	Revision
	element *list.Element
}

// An evictionList holds entries, with the next to be evicted at the back.
type evictionList struct {
	list.List
	bytes int64
}

// A Cache is safe for concurrent use.
type Cache struct {
	limit int64

	mu                  sync.Mutex
	last, packed        zodb.TID
	objects             map[zodb.OID][]*entry // oldest first
	current, superseded evictionList
	fetches             map[zodb.OID]*Fetch
	offered             []*Revision
	offeredTID          zodb.TID
	hits                int64
}

// New returns a cache of at most limit bytes. With zero, it holds nothing.
func New(limit int64) *Cache {
	return &Cache{limit: limit, objects: map[zodb.OID][]*entry{}, fetches: map[zodb.OID]*Fetch{}}
}

// Stats returns the bytes held, and how many lookups have found a revision.
func (c *Cache) Stats() (bytes, hits int64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.current.bytes + c.superseded.bytes, c.hits
}

// Before returns the revision that was current just before a tid.
func (c *Cache) Before(oid zodb.OID, before zodb.TID) (Revision, bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if before > c.last+1 { // a commit that the feed has not yet reported may have changed it
		return Revision{}, false
	}
	for _, e := range slices.Backward(c.objects[oid]) {
		switch {
		case e.TID >= before:
			continue
		case e.End == 0:
			c.current.MoveToFront(e.element)
		case e.End < before || e.End <= c.packed:
			return Revision{}, false
		}
		c.hits++
		return e.Revision, true
	}
	return Revision{}, false
}

// Current returns the tid of an object's current revision, or zero if it is not held.
func (c *Cache) Current(oid zodb.OID) zodb.TID {
	c.mu.Lock()
	defer c.mu.Unlock()
	if e := c.currentEntry(oid); e != nil {
		return e.TID
	}
	return 0
}

// Offer hands over the records of a durable commit. They enter the cache when Committed
// reports that tid, and are dropped if it reports a later one first.
func (c *Cache) Offer(tid zodb.TID, records []*Revision) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.offeredTID, c.offered = tid, records
}

// Committed marks the objects' current revisions as superseded. It must be called for
// every commit, in order.
func (c *Cache) Committed(tid zodb.TID, oids []zodb.OID) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.last = tid
	for _, oid := range oids {
		delete(c.fetches, oid) // it may have read what this commit superseded
		if e := c.currentEntry(oid); e != nil {
			c.unlink(e)
			e.End = tid
			c.link(e)
		}
	}
	if c.offeredTID == tid {
		for _, r := range c.offered {
			c.add(Revision{OID: r.OID, Data: r.Data, Refs: r.Refs, TID: tid})
		}
	}
	if c.offeredTID <= tid {
		c.offered = nil
	}
	c.trim()
}

// Pruned says that revisions superseded by a tid may be gone from the database, and
// their blobs with them.
func (c *Cache) Pruned(through zodb.TID) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.packed = through
}

// Reset forgets everything, and goes on from a commit.
func (c *Cache) Reset(last zodb.TID) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.last, c.offered = last, nil
	c.current, c.superseded = evictionList{}, evictionList{}
	clear(c.objects)
	clear(c.fetches)
}

// currentEntry returns the object's current revision, or nil.
func (c *Cache) currentEntry(oid zodb.OID) *entry {
	if held := c.objects[oid]; len(held) > 0 && held[len(held)-1].End == 0 {
		return held[len(held)-1]
	}
	return nil
}

// add takes a revision that is current as of c.last.
func (c *Cache) add(r Revision) {
	if r.Size() > c.limit/recordShare || c.currentEntry(r.OID) != nil {
		return
	}
	if held := c.objects[r.OID]; len(held) == maxRevisions {
		c.remove(held[0])
	}
	e := &entry{Revision: r}
	c.objects[r.OID] = append(c.objects[r.OID], e)
	c.link(e)
}

func (c *Cache) remove(e *entry) {
	c.unlink(e)
	if held := slices.DeleteFunc(c.objects[e.OID], func(other *entry) bool { return other == e }); len(held) > 0 {
		c.objects[e.OID] = held
	} else {
		delete(c.objects, e.OID)
	}
}

// trim evicts entries until the superseded ones, and the cache as a whole, are within their limits.
func (c *Cache) trim() {
	for {
		full := &c.superseded
		if full.bytes <= c.limit/supersededShare {
			full = &c.current
			if full.bytes+c.superseded.bytes <= c.limit {
				return
			}
		}
		c.remove(full.Back().Value.(*entry)) //nolint:forcetypeassert // link puts nothing else there
	}
}

func (c *Cache) listOf(e *entry) *evictionList {
	if e.End == 0 {
		return &c.current
	}
	return &c.superseded
}

func (c *Cache) link(e *entry) {
	s := c.listOf(e)
	e.element = s.PushFront(e)
	s.bytes += e.Size()
}

func (c *Cache) unlink(e *entry) {
	s := c.listOf(e)
	s.Remove(e.element)
	s.bytes -= e.Size()
}
