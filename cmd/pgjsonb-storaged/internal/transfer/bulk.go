package transfer

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/jackc/pgx/v5"
	"golang.org/x/sync/errgroup"

	"pgjsonb-storaged/cmd/pgjsonb-storaged/internal/filestorage"
	"pgjsonb-storaged/internal/pg"
	"pgjsonb-storaged/internal/zodb"
	"pgjsonb-storaged/schema"
)

// An importState is what the database has recorded about its import.
type importState struct {
	begun, loading, empty bool
	end                   int64
	digest                []byte
	indexes               []string
}

const importStateSQL = `
SELECT i.only_row IS NOT NULL, d.loading, NOT EXISTS (SELECT FROM transaction_log),
       coalesce(i.source_end, 0), i.digest, i.indexes
FROM pgjsonb_database d LEFT JOIN pgjsonb_import i ON true`

func readImportState(ctx context.Context, q pg.Querier) (state importState, err error) {
	if err := q.QueryRow(ctx, importStateSQL).Scan(&state.begun, &state.loading, &state.empty, &state.end, &state.digest, &state.indexes); err != nil {
		return state, fmt.Errorf("look for an earlier import: %w", err)
	}
	return state, nil
}

// bulk runs the bulk load, or resumes one that was interrupted. If it has finished
// already, bulk only checks that the source is still the same file.
func (im *Import) bulk(ctx context.Context) error {
	state, err := readImportState(ctx, im.conn)
	if err != nil {
		return err
	}
	if state.restoring() {
		return errHoldsRestore
	}
	if !state.begun && !state.empty {
		return errForeign
	}
	if !state.begun || state.loading {
		if err := refuseAdditions(ctx, im.conn); err != nil {
			return err
		}
	}
	if !state.begun {
		state.end, err = im.Source.Size()
		if err != nil {
			return err
		}
	}
	found, err := im.survey(ctx, state.end, zodb.MaxTID, !state.begun || state.loading)
	if err != nil {
		return err
	}
	im.at, im.seen = found.position, found.lastBegins
	im.renumbered = found.renumbered
	switch {
	case state.begun && !bytes.Equal(found.digest, state.digest):
		return errChanged
	case state.begun && !state.loading:
		return nil
	case found.offset == filestorage.Start && found.stopped != nil && !errors.Is(found.stopped, filestorage.ErrCutOff):
		return found.stopped // and the database stays free for a better copy
	case !state.begun:
		state, err = im.begin(ctx, found.offset, found.digest)
		if err != nil {
			return err
		}
	}
	return im.fill(ctx, found, state.indexes, 0, func(*pgx.Batch) {})
}

// fill takes a load that has begun to its end. The source's history is whole from wholeFrom on.
// What also queues is committed together with the end.
func (im *Import) fill(ctx context.Context, found survey, indexes []string, wholeFrom zodb.TID, also func(*pgx.Batch)) error {
	packTID := min(wholeFrom, found.after)
	if im.Storage.Mode == schema.Free {
		packTID = found.after
	}
	if err := im.load(ctx, found, packTID); err != nil {
		return err
	}
	if err := im.buildIndexes(ctx, indexes); err != nil {
		return err
	}
	return im.finish(ctx, packTID, also)
}

// During the load, an object may arrive before those that refer to it. The lease, which
// never expires, keeps a running daemon's pack from collecting it as garbage.
// The new epoch makes that daemon disconnect its clients.
// A restore may find the row of an import whose file had no transactions.
const (
	beginSQL = `
WITH barred AS (
    UPDATE pgjsonb_database SET loading = true, epoch = epoch + 1
), held AS (
    INSERT INTO pgjsonb_lease (tid, expires_at) VALUES (0, 'infinity')
)
INSERT INTO pgjsonb_import (source_end, digest, indexes)
VALUES ($1, $2, ARRAY(SELECT name FROM unnest($3::text[]) AS name WHERE to_regclass(name) IS NOT NULL))
ON CONFLICT (only_row) DO UPDATE SET source_end = excluded.source_end, digest = excluded.digest, indexes = excluded.indexes`
	finishSQL = `
WITH released AS (
    DELETE FROM pgjsonb_lease WHERE expires_at = 'infinity'
), reserved AS (
    UPDATE pgjsonb_oid SET last_oid = greatest(last_oid, (SELECT max(zoid) FROM object_state WHERE zoid < ` + pg.UncountedOIDsSQL + `))
)
UPDATE pgjsonb_database SET loading = false, epoch = epoch + 1, pack_tid = $1`
)

func (im *Import) begin(ctx context.Context, end int64, digest []byte) (state importState, err error) {
	err = pgx.BeginFunc(ctx, im.conn, func(tx pgx.Tx) error {
		if _, err := tx.Exec(ctx, pg.CommitLockSQL); err != nil {
			return err
		}
		if _, err := tx.Exec(ctx, beginSQL, end, digest, slices.Collect(maps.Keys(schema.DefaultIndexes))); err != nil {
			return fmt.Errorf("begin the import: %w", err)
		}
		state, err = readImportState(ctx, tx)
		if err != nil {
			return err
		}
		if !state.empty { // only now, under the lock, is that certain
			return errForeign
		}
		for _, name := range state.indexes {
			if _, err := tx.Exec(ctx, "DROP INDEX "+name); err != nil {
				return fmt.Errorf("put off %s: %w", name, err)
			}
		}
		return nil
	})
	return state, err
}

const buildSettingsSQL = `SET maintenance_work_mem = '256MB'`

func (im *Import) buildIndexes(ctx context.Context, names []string) error {
	im.Progress("building indexes", 0, 0)
	group, ctx := errgroup.WithContext(ctx)
	for name, definition := range schema.DefaultIndexes {
		if !slices.Contains(names, name) {
			continue
		}
		group.Go(func() error {
			conn, err := im.DB.Connect(ctx)
			if err != nil {
				return err
			}
			defer pg.Close(conn)
			pg.WatchClient(ctx, conn)
			if _, err := conn.Exec(ctx, buildSettingsSQL+"; CREATE INDEX IF NOT EXISTS "+name+" ON object_state "+definition); err != nil {
				return fmt.Errorf("build %s: %w", name, err)
			}
			return nil
		})
	}
	return group.Wait()
}

// finish makes the database available to daemons. Its commit is durable, which makes
// the load's earlier commits durable too.
func (im *Import) finish(ctx context.Context, packTID zodb.TID, also func(*pgx.Batch)) error {
	batch := pg.Durable()
	batch.Queue(pg.CommitLockSQL)
	batch.Queue(finishSQL, int64(packTID))
	also(batch)
	if err := pg.SendDurable(ctx, im.conn, batch); err != nil {
		return fmt.Errorf("finish the import: %w", err)
	}
	return nil
}
