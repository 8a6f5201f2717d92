package storage

import (
	"context"
	_ "embed"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"

	"github.com/jackc/pgx/v5"

	"pgjsonb-storaged/blobs"
	"pgjsonb-storaged/internal/pg"
	"pgjsonb-storaged/internal/zodb"
	"pgjsonb-storaged/invalidation"
)

// One statement writes about this many bytes of rows, which bounds a vote's memory.
const writeBatchBytes = 4 << 20

//go:embed write.sql
var writeSQL string

// A writing is a commit on its way into the tables.
type writing struct {
	txn    *Transaction
	commit *Commit

	// The next statement's rows, and what must hold for it to write them.
	rows         columns
	claims       claimColumns
	words, masks []int64

	hasBlobs   bool
	inspection *inspection // nil unless the tables are known to have additions

	passed       bool // the last statement wrote
	metAdditions bool // some statement met a user's trigger, rule or deferred constraint
}

// columns holds rows as the arrays that writeSQL takes.
type columns struct {
	zoid, dataTxn                                 []int64
	size                                          []int32
	deleted                                       []bool
	classMod, className, state, refs, layout, raw [][]byte
	bytes                                         int64
}

// arguments returns the first parameters of writeSQL.
func (r *columns) arguments(tid int64) []any {
	return []any{tid, r.zoid, r.dataTxn, r.size, r.deleted, r.classMod, r.className, r.state, r.refs, r.layout, r.raw}
}

func (t *Transaction) newWriting(tid zodb.TID) *writing {
	return &writing{txn: t, commit: &Commit{Commit: invalidation.Commit{TID: tid}, token: rand.Int64()}}
}

// write puts a plan in the tables, under the lock and after the checks.
func (t *Transaction) write(ctx context.Context, plan *plan, tid zodb.TID, inspect bool) (_ *Commit, err error) {
	w := t.newWriting(tid)
	w.hasBlobs = !t.blobs.Empty() || len(plan.blobSums) > 0
	if inspect {
		if w.inspection, err = beginInspection(ctx, t.lock.conn); err != nil {
			return nil, err
		}
	}
	if err := t.writeBlobs(ctx, plan, tid); err != nil {
		return nil, err
	}
	if w.inspection != nil {
		if err := w.inspection.checkBlobs(ctx, t.blobs, plan, tid); err != nil {
			return nil, err
		}
	}
	for c := range plan.all() {
		if w.rows.bytes > 0 && w.rows.bytes+int64(c.length) > writeBatchBytes {
			if err := w.send(ctx, false); err != nil {
				return nil, err
			}
		}
		if err := w.add(c); err != nil {
			return nil, err
		}
	}
	if err := w.send(ctx, true); err != nil {
		return nil, err
	}
	if w.inspection != nil {
		t.storage.hasAdditions.Store(w.metAdditions)
		if err := w.inspection.end(ctx, w); err != nil {
			return nil, err
		}
	}
	return w.commit, nil
}

func (t *Transaction) writeBlobs(ctx context.Context, plan *plan, tid zodb.TID) error {
	for _, c := range plan.derived.list {
		if plan.blobSums[c.oid] != nil {
			if err := blobs.Share(ctx, t.lock.conn, c.oid, c.dataTxn, tid); err != nil {
				return err
			}
		}
	}
	return t.blobs.Attach(ctx, t.lock.conn, tid)
}

func (w *writing) add(c change) error {
	row, err := c.row(w.txn.spool)
	if err != nil {
		return err
	}
	r, commit := &w.rows, w.commit
	r.zoid = append(r.zoid, int64(c.oid))
	r.dataTxn = append(r.dataTxn, bigint(c.dataTxn))
	r.size = append(r.size, int32(c.size))
	r.deleted = append(r.deleted, c.deleted)
	r.classMod = append(r.classMod, row.classMod)
	r.className = append(r.className, row.className)
	r.state = append(r.state, row.state)
	r.refs = append(r.refs, row.refs)
	r.layout = append(r.layout, row.layout)
	r.raw = append(r.raw, row.raw)
	r.bytes += int64(c.length)

	commit.OIDs = append(commit.OIDs, c.oid)
	commit.Size += int64(c.size)
	if c.kept != nil {
		commit.records = append(commit.records, c.kept)
	}
	return nil
}

func (w *writing) send(ctx context.Context, last bool) (err error) {
	if w.inspection != nil {
		err = w.inspection.send(ctx, w, last)
	} else {
		batch := &pgx.Batch{}
		w.queue(w.txn.lock, batch, last)
		err = w.txn.lock.conn.SendBatch(ctx, batch).Close()
	}
	if err == nil && !w.passed {
		err = errors.New("another commit was made without the commit lock")
	}
	if err != nil {
		return fmt.Errorf("write %s: %w", w.commit.TID, err)
	}
	return nil
}

// queue adds the statement that writes the rows. The last one logs the commit too.
func (w *writing) queue(lock *commitLock, batch *pgx.Batch, last bool) {
	r, commit := w.rows, w.commit
	w.rows = columns{}
	arguments := slices.Concat(
		r.arguments(int64(commit.TID)),
		[]any{w.claims.zoid, w.claims.serial, w.claims.mustExist, w.words, w.masks},
		w.logArguments(last),
		[]any{invalidation.Channel, w.inspection != nil, w.hasBlobs},
	)
	batch.Queue(writeSQL, arguments...).QueryRow(func(row pgx.Row) error {
		var (
			replaced, superseded int64
			metAdditions         bool
		)
		if err := lock.scanHead(row, &w.passed, nil, &replaced, &superseded, &metAdditions); err != nil {
			return err
		}
		commit.Prev, commit.Created = lock.last, commit.Created+int64(len(r.zoid))-superseded
		metAdditions = metAdditions || replaced != superseded // a partition's trigger has dropped rows
		w.metAdditions = w.metAdditions || metAdditions
		if metAdditions && w.inspection == nil {
			return errAdditions
		}
		return nil
	})
}

// logArguments returns the parameters of writeSQL for the log's row, which only the last statement writes.
func (w *writing) logArguments(last bool) []any {
	commit, metadata := w.commit, w.txn.metadata
	var oids []int64
	if last {
		oids = pg.Zoids(commit.OIDs)
	}
	user, userRaw := pg.AsText(metadata.User)
	description, descriptionRaw := pg.AsText(metadata.Description)
	return []any{oids, commit.Size, commit.token, int16(metadata.Status), user, userRaw, description, descriptionRaw, metadata.Extension}
}
