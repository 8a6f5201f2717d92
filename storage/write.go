package storage

import (
	"context"
	_ "embed"
	"errors"
	"fmt"
	"math/rand/v2"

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

	passed bool // the last statement wrote
}

// columns holds rows as the arrays that writeSQL takes.
type columns struct {
	zoid, dataTxn                                 []int64
	size                                          []int32
	deleted                                       []bool
	classMod, className, state, refs, layout, raw [][]byte
	bytes                                         int64
}

func (t *Transaction) newWriting(tid zodb.TID) *writing {
	return &writing{txn: t, commit: &Commit{Commit: invalidation.Commit{TID: tid}, token: rand.Int64()}}
}

// write puts a plan in the tables, under the lock and after the checks.
func (t *Transaction) write(ctx context.Context, plan *plan, tid zodb.TID) (*Commit, error) {
	if err := t.writeBlobs(ctx, plan, tid); err != nil {
		return nil, err
	}
	w := t.newWriting(tid)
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

func (w *writing) send(ctx context.Context, last bool) error {
	batch := &pgx.Batch{}
	w.queue(w.txn.lock, batch, last)
	err := w.txn.lock.conn.SendBatch(ctx, batch).Close()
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
	r, commit, metadata := w.rows, w.commit, w.txn.metadata
	w.rows = columns{}
	var logged []int64
	if last {
		logged = pg.Zoids(commit.OIDs)
	}
	user, userRaw := pg.AsText(metadata.User)
	description, descriptionRaw := pg.AsText(metadata.Description)
	batch.Queue(writeSQL,
		int64(commit.TID), r.zoid, r.dataTxn, r.size, r.deleted, r.classMod, r.className, r.state, r.refs, r.layout, r.raw,
		w.claims.zoid, w.claims.serial, w.claims.mustExist, w.words, w.masks,
		logged, commit.Size, commit.token, int16(metadata.Status), user, userRaw, description, descriptionRaw, metadata.Extension,
		invalidation.Channel,
	).QueryRow(func(row pgx.Row) error {
		var superseded int64
		err := lock.scanHead(row, &w.passed, &superseded, nil)
		commit.Prev, commit.Created = lock.last, commit.Created+int64(len(r.zoid))-superseded
		return err
	})
}
