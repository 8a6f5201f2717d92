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
	"pgjsonb-storaged/schema"
)

// A ledger is what the database knows of its import.
type ledger struct {
	begun, loading, empty bool
	end                   int64
	digest                []byte
	indexes               []string
}

const ledgerSQL = `
SELECT i.only_row IS NOT NULL, d.loading, NOT EXISTS (SELECT FROM transaction_log),
       coalesce(i.source_end, 0), i.digest, i.indexes
FROM pgjsonb_database d LEFT JOIN pgjsonb_import i ON true`

func readLedger(ctx context.Context, q pg.Querier) (l ledger, err error) {
	if err := q.QueryRow(ctx, ledgerSQL).Scan(&l.begun, &l.loading, &l.empty, &l.end, &l.digest, &l.indexes); err != nil {
		return l, fmt.Errorf("look for an earlier import: %w", err)
	}
	return l, nil
}

// bulk does, completes or confirms the bulk load.
func (im *Import) bulk(ctx context.Context) error {
	l, err := readLedger(ctx, im.conn)
	if err != nil {
		return err
	}
	if !l.begun && !l.empty {
		return errForeign
	}
	if !l.begun || l.loading {
		if err := refuseAdditions(ctx, im.conn); err != nil {
			return err
		}
	}
	if !l.begun {
		if l.end, err = im.Source.Size(); err != nil {
			return err
		}
	}
	found, err := im.survey(ctx, l.end, !l.begun || l.loading)
	if err != nil {
		return err
	}
	im.at, im.seen = found.position, found.lastBegins
	im.renumbered = found.renumbered
	switch {
	case l.begun && !bytes.Equal(found.digest, l.digest):
		return errChanged
	case l.begun && !l.loading:
		return nil
	case found.offset == filestorage.Start && found.stopped != nil && !errors.Is(found.stopped, filestorage.ErrCutOff):
		return found.stopped // and the database stays free for a better copy
	case !l.begun:
		if l, err = im.begin(ctx, found); err != nil {
			return err
		}
	}
	if err := im.load(ctx, found); err != nil {
		return err
	}
	if err := im.buildIndexes(ctx, l.indexes); err != nil {
		return err
	}
	return im.finish(ctx, found)
}

// The lease, which never expires, keeps the packs of a running daemon from taking
// for garbage what is only not yet referred to. A new epoch sends its clients away.
const (
	beginSQL = `
WITH barred AS (
    UPDATE pgjsonb_database SET loading = true, epoch = epoch + 1
), held AS (
    INSERT INTO pgjsonb_lease (tid, expires_at) VALUES (0, 'infinity')
)
INSERT INTO pgjsonb_import (source_end, digest, indexes)
VALUES ($1, $2, ARRAY(SELECT name FROM unnest($3::text[]) AS name WHERE to_regclass(name) IS NOT NULL))`
	finishSQL = `
WITH released AS (
    DELETE FROM pgjsonb_lease WHERE expires_at = 'infinity'
), reserved AS (
    UPDATE pgjsonb_oid SET last_oid = greatest(last_oid, (SELECT max(zoid) FROM object_state WHERE zoid < ` + pg.UncountedOIDsSQL + `))
)
UPDATE pgjsonb_database SET loading = false, epoch = epoch + 1, pack_tid = CASE history_mode WHEN 'free' THEN $1::bigint ELSE 0 END`
)

func (im *Import) begin(ctx context.Context, found survey) (l ledger, err error) {
	err = pgx.BeginFunc(ctx, im.conn, func(tx pgx.Tx) error {
		if _, err := tx.Exec(ctx, pg.CommitLockSQL); err != nil {
			return err
		}
		if _, err := tx.Exec(ctx, beginSQL, found.offset, found.digest, slices.Collect(maps.Keys(schema.DefaultIndexes))); err != nil {
			return fmt.Errorf("begin the import: %w", err)
		}
		if l, err = readLedger(ctx, tx); err != nil {
			return err
		}
		if !l.empty { // only now, under the lock, is that certain
			return errForeign
		}
		for _, name := range l.indexes {
			if _, err := tx.Exec(ctx, "DROP INDEX "+name); err != nil {
				return fmt.Errorf("put off %s: %w", name, err)
			}
		}
		return nil
	})
	return l, err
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

// finish opens the database. Its commit is durable, and so are all before it.
func (im *Import) finish(ctx context.Context, found survey) error {
	batch := pg.Durable()
	batch.Queue(pg.CommitLockSQL)
	batch.Queue(finishSQL, int64(found.after))
	if err := pg.SendDurable(ctx, im.conn, batch); err != nil {
		return fmt.Errorf("finish the import: %w", err)
	}
	return nil
}
