package mend

import (
	"context"
	"fmt"
	"slices"

	"github.com/jackc/pgx/v5"

	"pgjsonb-storaged/internal/pg"
	"pgjsonb-storaged/internal/zodb"
)

// A link says that one record holds an object: as an item, or as a part of a container.
// The parts are the tree or mapping in which a folder keeps its items, and that tree's buckets.
type link struct {
	holder, held zodb.OID
	step         string // what an item adds to a path, such as "/news"; empty for a part
}

func (l link) isPart() bool { return l.step == "" }

// A linkChange is a commit that made or cut a link.
type linkChange struct {
	tid zodb.TID
	cut bool
}

// links knows which record held which object, at every moment since the earliest.
//
// It reads all the changes to links, but of the links that never changed only those that it is
// asked for. So it never walks the site.
type links struct {
	tx      pgx.Tx
	tops    map[zodb.OID]string   // where paths start, and how they begin there
	changes map[link][]linkChange // oldest first; none for a link that never changed
	holders map[zodb.OID][]link   // by the object that is held
	held    map[zodb.OID][]link   // by the holder

	holdersRead, heldRead map[zodb.OID]bool
}

func newLinks(tx pgx.Tx) *links {
	return &links{
		tx: tx, tops: map[zodb.OID]string{}, changes: map[link][]linkChange{},
		holders: map[zodb.OID][]link{}, held: map[zodb.OID][]link{},
		holdersRead: map[zodb.OID]bool{}, heldRead: map[zodb.OID]bool{},
	}
}

// contentsSQL gives the key and value of all that the record r holds. A part has no key.
// These are the three ways in which zodb.items goes from a record to the next.
const contentsSQL = `
SELECT key, value FROM zodb._own_items(r.state) WHERE key <> '' AND value ? '@ref'
UNION ALL
SELECT NULL, zodb._contents(r.state) WHERE zodb._contents(r.state) ? '@ref'
UNION ALL
SELECT NULL, child FROM jsonb_array_elements(zodb._array(r.state->'@children')) WITH ORDINALITY AS c (child, n) WHERE n % 2 = 1`

// In these statements, "state #> '{}'" with OFFSET 0 unpacks a compressed state once, and not at each use.
const (
	// Each old revision is compared with the one that followed it. Trees whose values are numbers,
	// such as most of a catalog's, can hold no object and are passed over.
	changedLinksSQL = `
SELECT old.zoid, zodb.as_zoid(changed.value), coalesce(zodb._step(changed.key), ''), old.superseded_by, changed.cut
FROM object_history AS old
LEFT JOIN LATERAL (
    (SELECT state, refs FROM object_history WHERE zoid = old.zoid AND superseded_by > old.superseded_by ORDER BY superseded_by LIMIT 1)
    UNION ALL
    (SELECT state, refs FROM object_state WHERE zoid = old.zoid)
    LIMIT 1
) AS new ON true
CROSS JOIN LATERAL (
    SELECT c.key, c.value, sum(r.sign) < 0 AS cut
    FROM (SELECT -1, old.state #> '{}' UNION ALL SELECT 1, new.state #> '{}' OFFSET 0) AS r (sign, state),
         LATERAL (SELECT key, jsonb_build_object('@ref', value->'@ref') FROM (` + contentsSQL + `) AS c WHERE NOT value ? '@db') AS c (key, value)
    WHERE cardinality(old.refs) > 0 OR cardinality(new.refs) > 0
    GROUP BY c.key, c.value HAVING sum(r.sign) <> 0
    OFFSET 0 -- so that as_zoid, which is slow, sees only what changed
) AS changed
WHERE old.superseded_by > $1 AND old.class_mod !~ '^BTrees\.[IULQOf][IULQFs]BTree$' AND zodb.as_zoid(changed.value) IS NOT NULL
ORDER BY old.superseded_by, 1, 3, 2`

	// Each item of a Plone folder refers to it as its __parent__. The filter spares those a closer look.
	holdersSQL = `
SELECT r.zoid, zodb.as_zoid(c.value), coalesce(zodb._step(c.key), '')
FROM (
    SELECT * FROM (SELECT zoid, state #> '{}' AS state FROM object_state WHERE refs && $1::bigint[] OFFSET 0) AS referrer
    WHERE state ?| '{_objects,@kv,@children}' OR zodb._contents(state) IS NOT NULL OFFSET 0
) AS r, LATERAL (` + contentsSQL + `) AS c
WHERE zodb.as_zoid(c.value) IS NOT NULL ORDER BY 1, 3, 2`

	heldSQL = `
SELECT r.zoid, zodb.as_zoid(c.value), coalesce(zodb._step(c.key), '')
FROM (SELECT zoid, state #> '{}' AS state FROM object_state WHERE zoid = ANY ($1::bigint[]) OFFSET 0) AS r, LATERAL (` + contentsSQL + `) AS c
WHERE zodb.as_zoid(c.value) IS NOT NULL ORDER BY 1, 3, 2`
)

// oidsPerQuery is a compromise: the index on refs compares each match with every oid that was asked for.
const oidsPerQuery = 500

func (g *links) add(l link) {
	if _, known := g.changes[l]; !known {
		g.changes[l] = nil
		g.holders[l.held] = append(g.holders[l.held], l)
		g.held[l.holder] = append(g.held[l.holder], l)
	}
}

// A cut is a link that a commit removed.
type cut struct {
	link
	tid zodb.TID
}

// readChanges reads what the commits after a tid did to links, and returns the cuts, oldest first.
func (g *links) readChanges(ctx context.Context, after zodb.TID) ([]cut, error) {
	var (
		cuts         []cut
		holder, held int64
		step         string
		change       linkChange
	)
	rows, _ := g.tx.Query(ctx, changedLinksSQL, int64(after)) // the rows report the error
	_, err := pgx.ForEachRow(rows, []any{&holder, &held, &step, &change.tid, &change.cut}, func() error {
		l := link{zodb.OID(holder), zodb.OID(held), step}
		g.add(l)
		g.changes[l] = append(g.changes[l], change)
		if change.cut {
			cuts = append(cuts, cut{l, change.tid})
		}
		return nil
	})
	if err != nil {
		return nil, fmt.Errorf("read the changes to containers: %w", err)
	}
	return cuts, nil
}

// readAbove reads the links that lead to some objects, all the way up. Then locate can place them.
func (g *links) readAbove(ctx context.Context, oids []zodb.OID) error {
	return g.readLevels(ctx, holdersSQL, g.holdersRead, oids, func(oid zodb.OID) (next []zodb.OID) {
		for _, l := range g.holders[oid] {
			next = append(next, l.holder)
		}
		return next
	})
}

// readBelow reads the links from some parts of containers down to their items, for itemsOf.
func (g *links) readBelow(ctx context.Context, oids []zodb.OID) error {
	return g.readLevels(ctx, heldSQL, g.heldRead, oids, func(oid zodb.OID) (next []zodb.OID) {
		for _, l := range g.held[oid] {
			if l.isPart() {
				next = append(next, l.held)
			}
		}
		return next
	})
}

// readLevels reads today's links for some objects, then for their neighbours, and so on.
func (g *links) readLevels(ctx context.Context, sql string, done map[zodb.OID]bool, level []zodb.OID, neighbours func(zodb.OID) []zodb.OID) error {
	for len(level) > 0 {
		var unread []zodb.OID
		for _, oid := range level {
			if !done[oid] {
				done[oid] = true
				unread = append(unread, oid)
			}
		}
		for some := range slices.Chunk(unread, oidsPerQuery) {
			if err := g.read(ctx, sql, some); err != nil {
				return fmt.Errorf("read what containers hold: %w", err)
			}
		}
		level = nil
		for _, oid := range unread {
			level = append(level, neighbours(oid)...)
		}
	}
	return nil
}

func (g *links) read(ctx context.Context, sql string, oids []zodb.OID) error {
	var (
		holder, held int64
		step         string
	)
	rows, _ := g.tx.Query(ctx, sql, pg.Zoids(oids)) // the rows report the error
	_, err := pgx.ForEachRow(rows, []any{&holder, &held, &step}, func() error {
		g.add(link{zodb.OID(holder), zodb.OID(held), step})
		return nil
	})
	return err
}

// existed reports whether a link was there at a moment. It also says so before the holder was
// created, which does no harm: no path led to the holder then.
func (g *links) existed(l link, at zodb.TID) bool {
	changes := g.changes[l]
	for _, change := range changes {
		if change.tid > at {
			return change.cut
		}
	}
	return len(changes) == 0 || !changes[len(changes)-1].cut
}

// A place is where an item was. For a part, it is where its container was.
type place struct {
	path string // empty for the top
	oid  zodb.OID
}

// locate finds an object's place at a moment, if a path led to it.
func (g *links) locate(oid zodb.OID, at zodb.TID) (place, bool) {
	type climb struct {
		reached zodb.OID
		place   // from there down
	}
	seen := map[zodb.OID]bool{oid: true}
	for queue := []climb{{oid, place{oid: oid}}}; len(queue) > 0; queue = queue[1:] {
		from := queue[0]
		if start, isTop := g.tops[from.reached]; isTop {
			return place{start + from.path, from.oid}, true
		}
		for _, l := range g.holders[from.reached] {
			if seen[l.holder] || !g.existed(l, at) {
				continue
			}
			seen[l.holder] = true
			next := climb{l.holder, place{l.step + from.path, from.oid}}
			if next.path == "" { // still inside the container
				next.oid = l.holder
			}
			queue = append(queue, next)
		}
	}
	return place{}, false
}

func (g *links) hadPath(oid zodb.OID, at zodb.TID) bool {
	_, found := g.locate(oid, at)
	return found
}

// hadPathSince reports whether a path led to an object at a moment, or at any later one.
// A path that is gone by now was there just before a cut of some link above the object.
func (g *links) hadPathSince(oid zodb.OID, since zodb.TID) bool {
	if g.hadPath(oid, zodb.MaxTID) {
		return true
	}
	seen := map[zodb.OID]bool{oid: true}
	for queue := []zodb.OID{oid}; len(queue) > 0; queue = queue[1:] {
		for _, l := range g.holders[queue[0]] {
			for _, change := range g.changes[l] {
				if change.cut && change.tid > since && g.hadPath(oid, change.tid-1) {
					return true
				}
			}
			if !seen[l.holder] {
				seen[l.holder] = true
				queue = append(queue, l.holder)
			}
		}
	}
	return false
}

// itemsOf returns the links to the items that were in a part, or in its parts, at a moment.
func (g *links) itemsOf(part zodb.OID, at zodb.TID) (items []link) {
	seen := map[zodb.OID]bool{part: true}
	for queue := []zodb.OID{part}; len(queue) > 0; queue = queue[1:] {
		for _, l := range g.held[queue[0]] {
			switch {
			case !g.existed(l, at):
			case !l.isPart():
				items = append(items, l)
			case !seen[l.held]:
				seen[l.held] = true
				queue = append(queue, l.held)
			}
		}
	}
	return items
}
