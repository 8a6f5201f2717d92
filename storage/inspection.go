package storage

import (
	"context"
	"errors"
	"fmt"

	"github.com/jackc/pgx/v5"

	"pgjsonb-storaged/blobs"
	"pgjsonb-storaged/internal/pg"
	"pgjsonb-storaged/internal/zodb"
	"pgjsonb-storaged/schema"
)

// Additions are what users add to our tables: triggers, rules and deferred constraints.
//
// errAdditions ends an attempt that met one without an inspection. The next attempt has one.
var errAdditions = errors.New("the tables have additions")

// An inspection makes sure that users' triggers and rules have left a commit whole.
// Only commits to tables that have some pay for it. It has three parts:
//
//   - Each row is read back, since a BEFORE trigger may have changed or dropped it.
//   - Triggers run without pgjsonb.writer, so the tables' guards stop them from changing
//     our columns of any row, as they would stop a person.
//   - PostgreSQL's counts of written rows cover what runs before the guards are up.
type inspection struct {
	conn      pg.Querier
	additions schema.Additions
	tally     schema.Tally // as of the last check
}

func beginInspection(ctx context.Context, conn pg.Querier) (*inspection, error) {
	tally, err := schema.TakeTally(ctx, conn)
	return &inspection{conn: conn, tally: tally}, err
}

// refuse returns the error for a fault that an addition has caused. It names the additions.
func (in *inspection) refuse(ctx context.Context, fault error) error {
	additions, err := schema.FindAdditions(ctx, in.conn)
	if err != nil {
		return err
	}
	return additions.Blame(fmt.Errorf("the commit was refused: %w", fault))
}

// listAdditions must follow the writes, whose locks keep new ones out.
func (in *inspection) listAdditions(ctx context.Context) (err error) {
	in.additions, err = schema.FindAdditions(ctx, in.conn)
	return err
}

// checkTally compares what was written since the last check with what was expected.
func (in *inspection) checkTally(ctx context.Context, expected schema.Tally) error {
	earlier := in.tally
	tally, err := schema.TakeTally(ctx, in.conn)
	if err != nil {
		return err
	}
	in.tally = tally
	if fault := in.tally.Check(earlier, expected); fault != nil && len(in.additions) > 0 {
		return in.refuse(ctx, fault)
	}
	return nil
}

// checkBlobs follows writeBlobs.
func (in *inspection) checkBlobs(ctx context.Context, batch *blobs.Batch, plan *plan, tid zodb.TID) error {
	written := int64(batch.Len() + len(plan.blobSums))
	if written == 0 {
		return nil
	}
	if err := in.listAdditions(ctx); err != nil {
		return err
	}
	onChunks := in.additions.Where(func(a schema.Addition) bool { return a.Table == "pgjsonb_blob_chunk" })
	altered, err := batch.ReadBack(ctx, in.conn, tid, len(onChunks) > 0)
	if err != nil {
		return err
	}
	for oid := range plan.blobSums {
		c, _ := plan.get(oid)
		intact, err := blobs.IsShared(ctx, in.conn, oid, c.dataTxn, tid)
		if err != nil {
			return err
		}
		if !intact {
			altered = append(altered, oid)
		}
	}
	if len(altered) > 0 {
		return in.refuse(ctx, fmt.Errorf("blob %s was not stored as it was sent", altered[0]))
	}
	return in.checkTally(ctx, schema.Tally{"blob_state": {Inserted: written}, "pgjsonb_blob_content": {Updated: schema.AnyNumber}})
}

const (
	// The last statement has left it off.
	writerOnSQL = `SET LOCAL pgjsonb.writer = on`

	// These two agree if the superseded rows have reached the history as they were.
	currentDigestSQL = `
SELECT coalesce(sum(hashtextextended(
    (zoid, tid, data_txn, state_size, creates_object, deleted, class_mod, class_name, state, refs, layout, raw)::text, 0)), 0)::text
FROM object_state WHERE zoid = ANY($1::bigint[])`
	historyDigestSQL = `
SELECT coalesce(sum(hashtextextended(
    (zoid, tid, data_txn, state_size, creates_object, deleted, class_mod, class_name, state, refs, layout, raw)::text, 0)), 0)::text
FROM object_history WHERE zoid = ANY($1::bigint[]) AND superseded_by = $2`

	// What is deferred would otherwise run, and could fail, at COMMIT.
	immediateSQL = `SET CONSTRAINTS ALL IMMEDIATE`
)

// alteredRow finds a row that is not as it was sent. States are compared as text, where 1.0 is not 1.
var alteredRow = pg.Named(`
SELECT min(zoid)
FROM unnest(@zoids::bigint[], @data_txns::bigint[], @sizes::integer[], @deleted::boolean[],
            @class_mods::text[], @class_names::text[], @states::jsonb[], @refs::text[], @layouts::bytea[], @raws::bytea[])
    AS new (zoid, data_txn, state_size, deleted, class_mod, class_name, state, refs, layout, raw)
WHERE (SELECT (s.tid, s.data_txn, s.state_size, s.deleted, s.class_mod, s.class_name, s.state::text, s.refs, s.layout, s.raw)
              IS NOT DISTINCT FROM
              (@tid::bigint, nullif(new.data_txn, 0), new.state_size, new.deleted, new.class_mod, new.class_name, new.state::text, new.refs::bigint[], new.layout, new.raw)
          AND s.creates_object = ((SELECT true FROM object_history WHERE zoid = new.zoid AND superseded_by = @tid) IS NULL)
       FROM object_state s WHERE s.zoid = new.zoid) IS NOT TRUE`)

// loggedAsSent says whether the commit's row in the log is as it was sent.
var loggedAsSent = pg.Named(`
SELECT EXISTS (
    SELECT FROM transaction_log WHERE tid = @tid
       AND (prev_tid, oids, total_size, token, status, username, username_raw, description, description_raw, extension) IS NOT DISTINCT FROM
           (@prev_tid::bigint, @log_oids::bigint[], @log_size::bigint, @token::bigint, @status::smallint,
            @username::text, @username_raw::bytea, @description::text, @description_raw::bytea, coalesce(@extension::bytea, '')))`)

// send writes w's next rows, and reads them back in the same round trip.
func (in *inspection) send(ctx context.Context, w *writer, last bool) error {
	var (
		rows, tid           = w.rows, int64(w.commit.TID)
		current, superseded string
		altered             *int64
	)
	batch := &pgx.Batch{}
	batch.Queue(writerOnSQL)
	batch.Queue(currentDigestSQL, rows.zoid).QueryRow(func(row pgx.Row) error { return row.Scan(&current) })
	w.queue(w.txn.lock, batch, last)
	batch.Queue(historyDigestSQL, rows.zoid, tid).QueryRow(func(row pgx.Row) error { return row.Scan(&superseded) })
	alteredRow.Queue(batch, rows.args(w.commit.TID)).QueryRow(func(row pgx.Row) error { return row.Scan(&altered) })
	if err := in.conn.SendBatch(ctx, batch).Close(); err != nil || !w.wrote {
		return err
	}
	switch {
	case current != superseded:
		return in.refuse(ctx, errors.New("the superseded revisions did not reach object_history as they were"))
	case altered != nil:
		return in.refuse(ctx, fmt.Errorf("object %s did not reach object_state as it was sent", zodb.OID(*altered)))
	}
	return nil
}

// end follows the last rows.
func (in *inspection) end(ctx context.Context, w *writer) error {
	var logged bool
	commit := w.commit
	batch := &pgx.Batch{}
	batch.Queue(immediateSQL)
	loggedAsSent.Queue(batch, w.logArgs(true), pgx.NamedArgs{"tid": int64(commit.TID), "prev_tid": int64(commit.Prev)}).
		QueryRow(func(row pgx.Row) error { return row.Scan(&logged) })
	batch.Queue(writerOnSQL)
	batch.Queue(pg.DurableSQL) // again, since a trigger may have lowered synchronous_commit
	if err := in.conn.SendBatch(ctx, batch).Close(); err != nil {
		return fmt.Errorf("check deferred constraints: %w", err)
	}
	if !logged {
		return in.refuse(ctx, errors.New("the commit's row did not reach transaction_log as it was sent"))
	}
	if err := in.listAdditions(ctx); err != nil {
		return err
	}
	return in.checkTally(ctx, in.expected(commit))
}

// expected returns what a commit writes after its blobs.
func (in *inspection) expected(commit *Commit) schema.Tally {
	superseded := int64(len(commit.OIDs)) - commit.Created
	expected := schema.Tally{
		"object_state":    {Inserted: commit.Created, Updated: superseded},
		"object_history":  {Inserted: superseded},
		"transaction_log": {Inserted: 1},
	}
	unguarded := in.additions.Where(func(a schema.Addition) bool { return a.Kind == "rule" || a.Before && !a.EachRow })
	if len(unguarded) > 0 {
		return expected
	}
	// Any further update has passed the guards, so it was of a user's own column.
	for table := range in.tally {
		expected[table] = schema.Writes{Inserted: expected[table].Inserted, Updated: schema.AnyNumber}
	}
	return expected
}
