package storage

import (
	"context"
	_ "embed"
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"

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

var writeStatement = pg.Named(strings.NewReplacer("{stale.sql}", staleSQL, "{garbage.sql}", garbageSQL).Replace(writeSQL))

// A writer puts one commit into the tables, in as many statements as its size needs.
type writer struct {
	txn    *Transaction
	commit *Commit
	rows   columns // for the next statement

	// What the statement must check before it writes. Both are empty if the vote has checked already.
	preconditions []precondition
	touched       oidSet

	hasBlobs   bool
	inspection *inspection // nil unless the tables are known to have additions

	wrote        bool // the last statement's checks held
	metAdditions bool // some statement met a user's trigger, rule or deferred constraint
}

// columns holds rows as the arrays that write.sql takes.
type columns struct {
	zoid, dataTxn                                 []int64
	size                                          []int32
	deleted                                       []bool
	classMod, className, state, refs, layout, raw [][]byte
	bytes                                         int64
}

// args returns the parameters of write.sql for the rows: one array for each column.
func (r *columns) args(tid zodb.TID) pgx.NamedArgs {
	return pgx.NamedArgs{
		"tid": int64(tid), "zoids": r.zoid, "data_txns": r.dataTxn, "sizes": r.size, "deleted": r.deleted,
		"class_mods": r.classMod, "class_names": r.className, "states": r.state, "refs": r.refs, "layouts": r.layout, "raws": r.raw,
	}
}

func (t *Transaction) newWriter(tid zodb.TID) *writer {
	return &writer{txn: t, commit: &Commit{Commit: invalidation.Commit{TID: tid}, token: rand.Int64()}}
}

// write puts a plan in the tables, under the lock and after the checks.
func (t *Transaction) write(ctx context.Context, plan *plan, tid zodb.TID, inspect bool) (*Commit, error) {
	w := t.newWriter(tid)
	w.hasBlobs = !t.blobs.Empty() || len(plan.blobSums) > 0
	if inspect {
		return w.commit, w.writeInspected(ctx, plan)
	}
	if err := t.writeBlobs(ctx, plan, tid); err != nil {
		return nil, err
	}
	return w.commit, w.writeRecords(ctx, plan)
}

// writeInspected writes as usual, and makes sure after each step that users' additions have left it whole.
func (w *writer) writeInspected(ctx context.Context, plan *plan) (err error) {
	t, tid := w.txn, w.commit.TID
	w.inspection, err = beginInspection(ctx, t.lock.conn)
	if err != nil {
		return err
	}
	if err := t.writeBlobs(ctx, plan, tid); err != nil {
		return err
	}
	if err := w.inspection.checkBlobs(ctx, t.blobs, plan, tid); err != nil {
		return err
	}
	if err := w.writeRecords(ctx, plan); err != nil {
		return err
	}
	t.storage.hasAdditions.Store(w.metAdditions)
	return w.inspection.end(ctx, w)
}

func (w *writer) writeRecords(ctx context.Context, plan *plan) error {
	for c := range plan.all() {
		if w.rows.bytes > 0 && w.rows.bytes+int64(c.length) > writeBatchBytes {
			if err := w.send(ctx, false); err != nil {
				return err
			}
		}
		if err := w.add(c); err != nil {
			return err
		}
	}
	return w.send(ctx, true)
}

func (t *Transaction) writeBlobs(ctx context.Context, plan *plan, tid zodb.TID) error {
	for oid := range plan.blobSums {
		c, _ := plan.get(oid)
		if err := blobs.Share(ctx, t.lock.conn, oid, c.dataTxn, tid); err != nil {
			return err
		}
	}
	return t.blobs.Attach(ctx, t.lock.conn, tid)
}

func (w *writer) add(c change) error {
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
	if c.forCache != nil {
		commit.records = append(commit.records, c.forCache)
	}
	return nil
}

func (w *writer) send(ctx context.Context, last bool) (err error) {
	if w.inspection != nil {
		err = w.inspection.send(ctx, w, last)
	} else {
		batch := &pgx.Batch{}
		w.queue(w.txn.lock, batch, last)
		err = w.txn.lock.conn.SendBatch(ctx, batch).Close()
	}
	if err == nil && !w.wrote {
		err = errors.New("another commit was made without the commit lock")
	}
	if err != nil {
		return fmt.Errorf("write %s: %w", w.commit.TID, err)
	}
	return nil
}

// queue adds the statement that writes the rows. The last one logs the commit too.
func (w *writer) queue(lock *commitLock, batch *pgx.Batch, last bool) {
	r, commit := w.rows, w.commit
	w.rows = columns{}
	options := pgx.NamedArgs{
		"channel":   invalidation.Channel, // for the NOTIFY
		"inspected": w.inspection != nil,
		"has_blobs": w.hasBlobs, // so that additions to the blobs' tables count too
	}
	query := writeStatement.Queue(batch, r.args(commit.TID), w.logArgs(last), preconditionArgs(w.preconditions), w.touched.args(), options)
	query.QueryRow(func(row pgx.Row) error {
		var (
			replaced, superseded int64
			metAdditions         bool
		)
		if err := lock.scanHead(row, &w.wrote, nil, &replaced, &superseded, &metAdditions); err != nil {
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

// logArgs returns the parameters of write.sql for the log's row. Without log_oids, none is written.
func (w *writer) logArgs(last bool) pgx.NamedArgs {
	commit, metadata := w.commit, w.txn.metadata
	var oids []int64
	if last {
		oids = pg.Zoids(commit.OIDs)
	}
	user, userRaw := pg.AsText(metadata.User)
	description, descriptionRaw := pg.AsText(metadata.Description)
	return pgx.NamedArgs{
		"log_oids": oids, "log_size": commit.Size, "token": commit.token, "status": int16(metadata.Status),
		"username": user, "username_raw": userRaw, "description": description, "description_raw": descriptionRaw,
		"extension": metadata.Extension,
	}
}
