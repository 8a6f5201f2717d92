package transfer

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/jackc/pgx/v5"

	"pgjsonb-storaged/cmd/pgjsonb-storaged/internal/filestorage"
	"pgjsonb-storaged/codec"
	"pgjsonb-storaged/internal/pg"
	"pgjsonb-storaged/internal/zodb"
	"pgjsonb-storaged/storage"
)

// records compares what the database has of a transaction, and takes it out of unseen.
func (v *Verification) records(ctx context.Context, tid zodb.TID, unseen map[zodb.OID]filestorage.Record) error {
	var comparing error
	err := eachRecord(ctx, v.stored, tid, func(record *storage.Record) error {
		comparing = v.record(ctx, record, unseen)
		return comparing
	})
	if err == nil || comparing != nil {
		return err
	}
	if damaged, failure := v.recordsOneByOne(ctx, tid, unseen); damaged || failure != nil {
		return failure
	}
	return err
}

// recordsOneByOne loads and compares each remaining record alone. It is the fallback when
// the iterator fails, as it does at a damaged row. It reports whether it found such a row.
func (v *Verification) recordsOneByOne(ctx context.Context, tid zodb.TID, unseen map[zodb.OID]filestorage.Record) (damaged bool, _ error) {
	for _, oid := range slices.Sorted(maps.Keys(unseen)) {
		data, err := v.Storage.LoadSerial(ctx, oid, tid)
		_, absent := errors.AsType[*zodb.KeyError](err)
		switch {
		case absent && unseen[oid].Size == 0:
			delete(unseen, oid)
		case absent:
		case err == nil:
			row := codec.Encode(data)
			mayBeBlob := row.ClassName == "" || zodb.IsBlobClass(row.ClassMod, row.ClassName)
			if err := v.record(ctx, &storage.Record{OID: oid, TID: tid, Data: data, MayBeBlob: mayBeBlob}, unseen); err != nil {
				return damaged, err
			}
		case ctx.Err() != nil || pg.Unavailable(err) || pg.Code(err) != "":
			return damaged, err
		default:
			damaged = true
			delete(unseen, oid)
			v.Differs(err.Error())
		}
	}
	return damaged, nil
}

const unlistedSQL = `
SELECT zoid, tid FROM (SELECT zoid, tid FROM object_state UNION ALL SELECT zoid, tid FROM object_history) AS r
WHERE tid <= $1 AND NOT EXISTS (
    SELECT FROM (SELECT unnest(oids) AS zoid, tid FROM transaction_log) AS l WHERE (l.zoid, l.tid) = (r.zoid, r.tid))`

// unlisted finds the revisions that a client can load, and that the iterator never
// gives because the log does not name them.
func (v *Verification) unlisted(ctx context.Context) error {
	var (
		zoid int64
		tid  zodb.TID
	)
	err := pgx.BeginFunc(ctx, v.DB, func(tx pgx.Tx) error {
		if _, err := tx.Exec(ctx, pg.WholeJoinsSQL); err != nil {
			return err
		}
		rows, _ := tx.Query(ctx, unlistedSQL, int64(v.summary.Last)) // the rows report the error
		_, err := pgx.ForEachRow(rows, []any{&zoid, &tid}, func() error {
			v.differs("object %s at %s: the database has it, and no transaction that wrote it", zodb.OID(zoid), tid)
			return nil
		})
		return err
	})
	if err != nil {
		return fmt.Errorf("look for revisions outside the log: %w", err)
	}
	return nil
}
