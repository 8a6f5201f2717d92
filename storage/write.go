package storage

import (
	"context"
	"fmt"
	"math/rand/v2"
	"strconv"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"pgjsonb-storaged/blobs"
	"pgjsonb-storaged/internal/pg"
	"pgjsonb-storaged/internal/zodb"
	"pgjsonb-storaged/invalidation"
)

// One statement writes about this many bytes of rows, which bounds a vote's memory.
const writeBatchBytes = 4 << 20

const supersedeSQL = `
INSERT INTO object_history (superseded_by, zoid, tid, data_txn, state_size, creates_object, deleted, class_mod, class_name, state, refs, layout, raw)
SELECT $1, zoid, tid, data_txn, state_size, creates_object, deleted, class_mod, class_name, state, refs, layout, raw
FROM object_state WHERE zoid = ANY($2)`

const upsertSQL = `
INSERT INTO object_state (tid, zoid, data_txn, state_size, creates_object, deleted, class_mod, class_name, state, refs, layout, raw)
SELECT $1, zoid, nullif(data_txn, 0), state_size, true, deleted, class_mod, class_name, state, refs::bigint[], layout, raw
FROM unnest($2::bigint[], $3::bigint[], $4::integer[], $5::boolean[], $6::text[], $7::text[], $8::jsonb[], $9::text[], $10::bytea[], $11::bytea[])
    AS new (zoid, data_txn, state_size, deleted, class_mod, class_name, state, refs, layout, raw)
ON CONFLICT (zoid) DO UPDATE SET
    tid = excluded.tid, data_txn = excluded.data_txn, state_size = excluded.state_size, creates_object = false, deleted = excluded.deleted,
    class_mod = excluded.class_mod, class_name = excluded.class_name, state = excluded.state,
    refs = excluded.refs, layout = excluded.layout, raw = excluded.raw`

// PostgreSQL sends the notification at COMMIT.
const logSQL = `
WITH logged AS (
    INSERT INTO transaction_log (tid, prev_tid, status, username, username_raw, description, description_raw, extension, oids, total_size, token)
    VALUES ($1, $2, $3, $4, $5, $6, $7, coalesce($8::bytea, ''), $9, $10, $11)
)
SELECT pg_notify($12, $13)`

// write puts the plan in the tables, under the lock. A small transaction with no
// blobs takes one round trip.
func (t *Transaction) write(ctx context.Context, plan *plan, tid zodb.TID) (*Commit, error) {
	commit := &Commit{Commit: invalidation.Commit{TID: tid, Prev: t.lock.last}, token: rand.Int64()}
	if err := t.writeBlobs(ctx, plan, tid); err != nil {
		return nil, err
	}
	var rows columns
	for c := range plan.all() {
		if rows.bytes > 0 && rows.bytes+int64(c.length) > writeBatchBytes {
			if err := t.lock.conn.SendBatch(ctx, rows.batch(commit)).Close(); err != nil {
				return nil, fmt.Errorf("write %s: %w", tid, err)
			}
			rows = columns{}
		}
		row, err := c.row(t.spool)
		if err != nil {
			return nil, err
		}
		rows.add(c, row)
		commit.OIDs = append(commit.OIDs, c.oid)
		commit.Size += int64(c.size)
	}
	batch := rows.batch(commit)
	user, userRaw := pg.AsText(t.metadata.User)
	description, descriptionRaw := pg.AsText(t.metadata.Description)
	batch.Queue(logSQL, int64(tid), int64(commit.Prev), int16(t.metadata.Status), user, userRaw, description, descriptionRaw,
		t.metadata.Extension, pg.Zoids(commit.OIDs), commit.Size, commit.token, invalidation.Channel, strconv.FormatInt(int64(tid), 10))
	if err := t.lock.conn.SendBatch(ctx, batch).Close(); err != nil {
		return nil, fmt.Errorf("write %s: %w", tid, err)
	}
	return commit, nil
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

// columns holds rows as the arrays that upsertSQL takes.
type columns struct {
	zoid, dataTxn                                 []int64
	size                                          []int32
	deleted                                       []bool
	classMod, className, state, refs, layout, raw [][]byte
	bytes                                         int64
}

func (r *columns) add(c change, row spooledRow) {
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
}

// batch returns the statements that write the rows. They count new objects in commit.
func (r *columns) batch(commit *Commit) *pgx.Batch {
	batch := &pgx.Batch{}
	if len(r.zoid) == 0 {
		return batch
	}
	tid, count := int64(commit.TID), int64(len(r.zoid))
	batch.Queue(supersedeSQL, tid, r.zoid).Exec(func(superseded pgconn.CommandTag) error {
		commit.Created += count - superseded.RowsAffected()
		return nil
	})
	batch.Queue(upsertSQL, tid, r.zoid, r.dataTxn, r.size, r.deleted, r.classMod, r.className, r.state, r.refs, r.layout, r.raw)
	return batch
}
