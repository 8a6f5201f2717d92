package storage

import (
	"context"
	"slices"

	"pgjsonb-storaged/internal/zodb"
)

const (
	// Any load brings along up to so many records, if they cost no query.
	cachedAhead = 12
	// A client that goes through a record's references in order gets twice as many with
	// each load, from the database too.
	maxWindow     = 256
	maxAheadBytes = 256 << 10

	maxTrail = 48   // records with references that are remembered
	maxSent  = 8192 // records that the client is taken to still have
)

// A ReadAhead guesses what one client will load next, from the references in what it
// has loaded. The zero value is ready. It is not safe for concurrent use.
type ReadAhead struct {
	sent  map[zodb.OID]struct{}
	sends int
	trail []parent // the newest last
}

// A parent is a record with references that was sent, and how many records were being sent ahead then.
type parent struct {
	refs   []zodb.OID
	window int
}

// After returns current revisions that the client is likely to want after one that it
// asked for. before and asOf are those of that load.
func (a *ReadAhead) After(ctx context.Context, s *Storage, asked *Revision, before, asOf zodb.TID) []Revision {
	if a.sent == nil || a.sends > maxSent {
		a.sent, a.sends = map[zodb.OID]struct{}{}, 0
	}
	siblings, window := a.findParent(asked.OID)
	a.markSent(asked, window)
	var ahead []Revision
	room, bytes := max(window, cachedAhead), int64(maxAheadBytes)
	for _, next := range [][]zodb.OID{asked.Refs, siblings} {
		for len(next) > 0 && room > 0 { // breadth first, with at most one query for a level
			oids := a.unsent(next, room)
			var found []Revision
			if window > 0 {
				oids = oids[:min(len(oids), window)]
				found, _ = s.LoadMany(ctx, oids, before, asOf, bytes) // the client's own load will meet the error
			} else {
				found, _, _ = s.cachedMany(oids, before, asOf, bytes)
			}
			next, room = nil, room-len(oids)
			for _, r := range found {
				a.markSent(&r, window)
				next, bytes = append(next, r.Refs[:min(len(r.Refs), maxWindow)]...), bytes-int64(len(r.Data))
			}
			ahead = append(ahead, found...)
		}
	}
	return ahead
}

// findParent finds the record that led the client to an object. If the client has got there by
// using up what it was sent, it returns the references that follow, and a wider window.
func (a *ReadAhead) findParent(oid zodb.OID) (siblings []zodb.OID, window int) {
	for i := len(a.trail) - 1; i >= 0; i-- {
		p := &a.trail[i]
		at := slices.Index(p.refs, oid)
		if at < 0 {
			continue
		}
		if at > 0 && !a.has(p.refs[at-1]) {
			return nil, 0
		}
		if at > 0 || p.window > 0 {
			p.window = min(max(2*p.window, 2), maxWindow)
		}
		return p.refs[at+1:], p.window
	}
	return nil, 0
}

func (a *ReadAhead) has(oid zodb.OID) bool {
	_, sent := a.sent[oid]
	return sent
}

// unsent returns the first n of the objects that the client does not have.
func (a *ReadAhead) unsent(oids []zodb.OID, n int) (first []zodb.OID) {
	for _, oid := range oids {
		if len(first) < n && !a.has(oid) && !slices.Contains(first, oid) {
			first = append(first, oid)
		}
	}
	return first
}

func (a *ReadAhead) markSent(r *Revision, window int) {
	a.sent[r.OID] = struct{}{}
	a.sends++
	if len(r.Refs) < 2 {
		return
	}
	if len(a.trail) == maxTrail {
		// The shortest goes, so that a bucket outlasts the many objects in it.
		shortest := 0
		for i, old := range a.trail[:maxTrail/2] {
			if len(old.refs) < len(a.trail[shortest].refs) {
				shortest = i
			}
		}
		a.trail = slices.Delete(a.trail, shortest, shortest+1)
	}
	a.trail = append(a.trail, parent{r.Refs, window})
}
