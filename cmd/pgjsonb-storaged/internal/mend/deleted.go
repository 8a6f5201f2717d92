package mend

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"

	"pgjsonb-storaged/internal/pg"
	"pgjsonb-storaged/internal/zodb"
)

// A Deletion is a commit's removal of an item, to which no path has led since.
type Deletion struct {
	Path      string // just before the deletion
	Container string // today's path of what held it; empty if that is deleted too
	OID       zodb.OID
	TID       zodb.TID // the commit that deleted it
	Before    zodb.TID // the last moment at which it was there
	Class     string
	User      string

	pathToday string // where it would come back; empty if its container is deleted
}

// IsWithin reports whether the item was at or below a path, or would come back there.
func (d Deletion) IsWithin(path string) bool {
	return isWithin(d.Path, path) || isWithin(d.pathToday, path)
}

// IsAbove reports whether a path would have led through the item.
func (d Deletion) IsAbove(path string) bool { return isWithin(path, d.Path) }

func isWithin(path, folder string) bool {
	return path != "" && strings.HasPrefix(cleanPath(path)+"/", cleanPath(folder)+"/")
}

// cleanPath drops the slashes that zodb.traverse ignores. The top's path becomes empty.
func cleanPath(path string) string {
	steps := strings.FieldsFunc(path, func(r rune) bool { return r == '/' })
	return strings.Join(append([]string{""}, steps...), "/")
}

// Deletions returns the items that were deleted after a moment, newest first. The caller must keep
// that moment from being pruned.
//
// It looks in the containers to which items lead from the top, and also from the object at start,
// for the case that start goes through an attribute.
func (o *Objects) Deletions(ctx context.Context, after zodb.TID, start string) (deletions []Deletion, err error) {
	snapshot := pgx.TxOptions{IsoLevel: pgx.RepeatableRead, AccessMode: pgx.ReadOnly}
	err = pgx.BeginTxFunc(ctx, o.conn, snapshot, func(tx pgx.Tx) error {
		g := newLinks(tx)
		cuts, err := g.readChanges(ctx, after)
		if err != nil {
			return err
		}
		if err := findTops(ctx, g, start); err != nil {
			return err
		}
		removals, err := findRemovals(ctx, g, cuts)
		if err != nil {
			return err
		}
		deletions, err = findDeletions(ctx, g, removals)
		if err != nil {
			return err
		}
		return describeDeletions(ctx, tx, deletions, after)
	})
	slices.SortFunc(deletions, func(a, b Deletion) int { return cmp.Or(cmp.Compare(b.TID, a.TID), cmp.Compare(a.Path, b.Path)) })
	return deletions, err
}

const topsSQL = `SELECT zodb.traverse('/'), coalesce(zodb.traverse($1), zodb.traverse('/'))`

func findTops(ctx context.Context, g *links, start string) error {
	var top, started int64
	if err := g.tx.QueryRow(ctx, topsSQL, start).Scan(&top, &started); err != nil {
		return fmt.Errorf("follow %q: %w", start, err)
	}
	g.tops[zodb.OID(top)] = ""
	if err := g.readAbove(ctx, []zodb.OID{zodb.OID(started)}); err != nil {
		return err
	}
	if !g.hadPath(zodb.OID(started), zodb.MaxTID) {
		g.tops[zodb.OID(started)] = cleanPath(start)
	}
	return nil
}

// A removal is a cut of an item's link, in a container that had a path before the commit and after it.
// It may also be a move, a renaming, or the split of a bucket.
type removal struct {
	cut
	container place // before the commit
}

func findRemovals(ctx context.Context, g *links, cuts []cut) ([]removal, error) {
	holders := make([]zodb.OID, len(cuts))
	for i, c := range cuts {
		holders[i] = c.holder
	}
	if err := g.readAbove(ctx, holders); err != nil {
		return nil, err
	}
	var (
		removals, ofParts []removal
		parts             []zodb.OID
	)
	for _, c := range cuts {
		container, found := g.locate(c.holder, c.tid-1)
		switch {
		case !found: // as in a catalog
		case !g.hadPath(container.oid, c.tid): // the container's own deletion stands for this one
		case c.isPart():
			ofParts, parts = append(ofParts, removal{c, container}), append(parts, c.held)
		default:
			removals = append(removals, removal{c, container})
		}
	}

	// A part can be dropped with its items still in it, as a BTree's clear() does to its buckets.
	if err := g.readAbove(ctx, parts); err != nil {
		return nil, err
	}
	ofParts = slices.DeleteFunc(ofParts, func(r removal) bool { return g.hadPath(r.held, r.tid) })
	parts = parts[:0]
	for _, r := range ofParts {
		parts = append(parts, r.held)
	}
	if err := g.readBelow(ctx, parts); err != nil {
		return nil, err
	}
	for _, r := range ofParts {
		for _, item := range g.itemsOf(r.held, r.tid-1) {
			removals = append(removals, removal{cut{item, r.tid}, r.container})
		}
	}
	return removals, nil
}

func findDeletions(ctx context.Context, g *links, removals []removal) ([]Deletion, error) {
	items := make([]zodb.OID, len(removals))
	for i, r := range removals {
		items[i] = r.held
	}
	if err := g.readAbove(ctx, items); err != nil {
		return nil, err
	}
	var deletions []Deletion
	listed := map[zodb.OID]bool{}
	for _, r := range removals {
		if listed[r.held] || g.hadPathSince(r.held, r.tid) {
			continue
		}
		listed[r.held] = true
		deletion := Deletion{Path: r.container.path + r.step, OID: r.held, TID: r.tid}
		if today, found := g.locate(r.container.oid, zodb.MaxTID); found {
			deletion.Container, deletion.pathToday = cmp.Or(today.path, "/"), today.path+r.step
		}
		deletions = append(deletions, deletion)
	}
	return deletions, nil
}

const describeDeletionsSQL = `
SELECT d.n - 1, greatest($3::bigint, (SELECT max(tid) FROM transaction_log WHERE tid < d.tid)),
       coalesce((SELECT username FROM transaction_log WHERE tid = d.tid), ''),
       coalesce((SELECT class_mod || '.' || class_name FROM object_history
                 WHERE zoid = d.zoid AND superseded_by >= d.tid ORDER BY superseded_by LIMIT 1),
                (SELECT class_mod || '.' || class_name FROM object_state WHERE zoid = d.zoid), '')
FROM unnest($1::bigint[], $2::bigint[]) WITH ORDINALITY AS d (zoid, tid, n)`

// describeDeletions fills in Before, User and Class.
func describeDeletions(ctx context.Context, tx pgx.Tx, deletions []Deletion, earliest zodb.TID) error {
	oids, tids := make([]zodb.OID, len(deletions)), make([]int64, len(deletions))
	for i, d := range deletions {
		oids[i], tids[i] = d.OID, int64(d.TID)
	}
	var (
		i     int
		found Deletion
	)
	rows, _ := tx.Query(ctx, describeDeletionsSQL, pg.Zoids(oids), tids, int64(earliest)) // the rows report the error
	_, err := pgx.ForEachRow(rows, []any{&i, &found.Before, &found.User, &found.Class}, func() error {
		deletions[i].Before, deletions[i].User, deletions[i].Class = found.Before, found.User, found.Class
		return nil
	})
	if err != nil {
		return fmt.Errorf("read the commits that deleted items: %w", err)
	}
	return nil
}
