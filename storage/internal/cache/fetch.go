package cache

import (
	"context"

	"pgjsonb-storaged/internal/zodb"
)

// A Fetch is a read from the database whose results may be cached. It must begin before
// the query does. If a commit then changes one of its objects, that result is not cached.
type Fetch struct {
	// Floor is the last commit that the cache knew of when the fetch began. The query
	// must check that its server has this commit.
	Floor zodb.TID

	cache *Cache
	oids  []zodb.OID
	done  chan struct{}
}

// Begin starts a fetch of the objects, except those that another fetch is already reading.
func (c *Cache) Begin(oids ...zodb.OID) *Fetch {
	f := &Fetch{cache: c, oids: oids, done: make(chan struct{})}
	c.mu.Lock()
	defer c.mu.Unlock()
	f.Floor = c.last
	for _, oid := range oids {
		if c.limit > 0 && c.fetches[oid] == nil {
			c.fetches[oid] = f
		}
	}
	return f
}

// Join waits for the fetch that is reading an object, and reports whether there was one.
func (c *Cache) Join(ctx context.Context, oid zodb.OID) bool {
	c.mu.Lock()
	f := c.fetches[oid]
	c.mu.Unlock()
	if f != nil {
		select {
		case <-f.done:
		case <-ctx.Done():
		}
	}
	return f != nil
}

// Found keeps a revision, if the database called it current and it still is.
func (f *Fetch) Found(r Revision) {
	c := f.cache
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.fetches[r.OID] == f && r.End == 0 && r.TID <= c.last {
		c.add(r)
		c.trim()
	}
}

// End lets those who have joined the fetch go on.
func (f *Fetch) End() {
	c := f.cache
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, oid := range f.oids {
		if c.fetches[oid] == f {
			delete(c.fetches, oid)
		}
	}
	close(f.done)
}
