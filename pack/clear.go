package pack

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"pgjsonb-storaged/internal/pg"
	"pgjsonb-storaged/invalidation"
)

// A clear needs the tables to itself, and loads and commits queue behind it while it
// waits for them. So it waits only for a moment, lets go of everything, and tries again.
const (
	clearPause   = 500 * time.Millisecond
	clearTimeout = time.Minute
	briefWaitSQL = `SELECT set_config('lock_timeout', '50ms', true)`
)

const clearedTables = `object_state, object_history, transaction_log, pgjsonb_thinned, pgjsonb_garbage, pgjsonb_lease, pgjsonb_import`

// Blobs are deleted rather than truncated, so that their keys are queued. The oid
// counter stays: clients may still hold oids.
var clearSQL = []string{
	`TRUNCATE ` + clearedTables,
	dropDetachedSQL,
	`DELETE FROM blob_state`,
	`UPDATE pgjsonb_pack SET gc_tid = 0, sweeping = false`,
	`UPDATE pgjsonb_database SET pack_tid = 0, epoch = epoch + 1`,
	`NOTIFY ` + invalidation.Channel + `, '0'`,
}

// A partition whose detach a pack left unfinished takes no rows, and keeps any other
// from being made for its tids. A copy into the emptied database brings those tids again.
const dropDetachedSQL = `
DO $$
DECLARE
    leftover text;
BEGIN
    FOR leftover IN SELECT relation::text FROM pgjsonb_partition WHERE detaching OR NOT attached LOOP
        EXECUTE 'DROP TABLE ' || leftover;
    END LOOP;
END
$$`

// Autovacuum gives way only to a session that has waited for deadlock_timeout. This
// lock can wait that long, because it stops no reader and no writer.
const stopAutovacuumSQL = `
SELECT set_config('lock_timeout', (2 * setting::bigint)::text, true) FROM pg_settings WHERE name = 'deadlock_timeout';
LOCK TABLE ` + clearedTables + ` IN SHARE UPDATE EXCLUSIVE MODE`

// The sessions that use the tables, the oldest transaction first.
const tableUsersSQL = `
SELECT coalesce(string_agg(format('pid %s (%s)', pid, concat_ws(', ', usename, nullif(application_name, ''))), ', ' ORDER BY xact_start), 'none by now')
FROM pg_stat_activity
WHERE datname = current_database() AND pid IN (
    SELECT pid FROM pg_locks
    WHERE granted AND (relation = ANY (string_to_array($1, ', ')::regclass[]) OR relation IN (SELECT relation FROM pgjsonb_partition)))`

// Clear removes every object and transaction, in one step. All daemons then close
// their connections. It waits up to a minute for other sessions to leave the tables,
// and commits go on meanwhile.
func (p *Packer) Clear(ctx context.Context) error {
	s, err := beginPack(ctx, p.db)
	if err != nil {
		return err
	}
	defer s.end(ctx)
	if err := p.clearWhenFree(ctx, s); err != nil {
		return fmt.Errorf("empty the database: %w", err)
	}
	return nil
}

func (p *Packer) clearWhenFree(ctx context.Context, s *session) error {
	deadline := time.Now().Add(clearTimeout)
	for attempt := 1; ; attempt++ {
		err := s.tryClear(ctx)
		if pg.Code(err) != pg.LockNotAvailable {
			return explainForeignKey(err)
		}
		var users string
		if err := s.conn.QueryRow(ctx, tableUsersSQL, clearedTables).Scan(&users); err != nil {
			return err
		}
		if time.Now().After(deadline) {
			return fmt.Errorf("other sessions keep using its tables, so nothing was removed: let them finish, or end them, and try again: %s", users)
		}
		if attempt == 1 {
			p.log.Warn("emptying the database waits for sessions that use its tables", "sessions", users)
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(clearPause):
		}
	}
}

// featureNotSupported is PostgreSQL's answer to a TRUNCATE of a table that a foreign key refers to.
const featureNotSupported = "0A000"

// explainForeignKey adds the user's table, which PostgreSQL names only in the error's detail.
func explainForeignKey(err error) error {
	refusal, ok := errors.AsType[*pgconn.PgError](err)
	if !ok || refusal.Code != featureNotSupported || refusal.Detail == "" {
		return err
	}
	return fmt.Errorf("%w: %s Nothing was removed: drop that foreign key, and try again", err, refusal.Detail)
}

func (s *session) tryClear(ctx context.Context) error {
	if _, err := s.conn.Exec(ctx, stopAutovacuumSQL); err != nil {
		return err
	}
	return s.underCommitLock(ctx, func(batch *pgx.Batch) {
		batch.Queue(briefWaitSQL)
		for _, sql := range clearSQL {
			batch.Queue(sql)
		}
	})
}
