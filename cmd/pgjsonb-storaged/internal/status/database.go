package status

import (
	"context"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"

	"pgjsonb-storaged/cmd/pgjsonb-storaged/internal/table"
	"pgjsonb-storaged/internal/pg"
	"pgjsonb-storaged/internal/zodb"
	"pgjsonb-storaged/storage"
)

// A Database is the state that all daemons on a database share. It is cheap to read.
type Database struct {
	Mode     string
	Standby  bool
	LastTID  zodb.TID `json:",string"`
	LastPack time.Time
	Bytes    int64
	// LockHolder describes the session that holds the commit lock, if one does.
	LockHolder  string
	LockWaiters int64
	// BlockedBy says what commits have been waiting for, if they are held up.
	BlockedBy string `db:"-"`
	// Earliest is the first moment that a rollback can go back to. It is zero if there are no commits.
	Earliest     zodb.TID  `db:"-" json:",string"`
	EarliestTime time.Time `db:"-" json:",omitzero"`
}

const databaseSQL = `
WITH commit_lock AS (
    SELECT pid, granted FROM pg_locks
    WHERE locktype = 'advisory' AND (classid, objid, objsubid) = (0, 0, 1)
      AND database = (SELECT oid FROM pg_database WHERE datname = current_database())
)
SELECT history_mode, pg_is_in_recovery(), (SELECT coalesce(max(tid), 0) FROM transaction_log), (SELECT finished_at FROM pgjsonb_pack),
       pg_database_size(current_database()),
       coalesce((SELECT concat_ws(' ', nullif(a.application_name, ''), 'at ' || host(a.client_addr), '(backend ' || a.pid || ')',
                                  'for ' || round(extract(epoch FROM clock_timestamp() - a.xact_start), 1) || ' s')
                 FROM commit_lock l JOIN pg_stat_activity a USING (pid) WHERE l.granted LIMIT 1), ''),
       (SELECT count(*) FROM commit_lock WHERE NOT granted)
FROM pgjsonb_database`

// blockedTimeout is how long the status may take while commits are held up.
const blockedTimeout = 3 * time.Second

// OfDatabase asks a database about itself. If what holds commits up has also locked the
// tables that it reads, the error names that.
func OfDatabase(ctx context.Context, db *pg.DB) (Database, error) {
	blockedBy, err := pg.Blockers(ctx, db)
	if err != nil {
		return Database{}, err
	}
	if blockedBy != "" {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, blockedTimeout)
		defer cancel()
	}
	rows, _ := db.Query(ctx, databaseSQL) // the rows report the error
	found, err := pgx.CollectOneRow(rows, pgx.RowToStructByPos[Database])
	if err == nil {
		found.Earliest, err = storage.Earliest(ctx, db)
	}
	if found.Earliest != 0 {
		found.EarliestTime = found.Earliest.Time()
	}
	if err != nil && blockedBy != "" && ctx.Err() != nil {
		return found, fmt.Errorf("the database's status cannot be read, and commits wait for %s", table.Printable(blockedBy))
	}
	if err != nil {
		return found, fmt.Errorf("read the database's status: %w", err)
	}
	found.BlockedBy = blockedBy
	return found, nil
}

// A Class is the current objects of one class. Opaque records count under an empty name.
type Class struct {
	Name           string
	Objects, Bytes int64
}

const classesSQL = `SELECT concat_ws('.', nullif(class_mod, ''), nullif(class_name, '')), objects, bytes::bigint FROM zodb.class_sizes LIMIT 15`

// LargestClasses reads all of object_state.
func LargestClasses(ctx context.Context, db *pg.DB) ([]Class, error) {
	conn, err := db.Connect(ctx)
	if err != nil {
		return nil, err
	}
	defer pg.Close(conn)
	pg.WatchClient(ctx, conn)
	rows, _ := conn.Query(ctx, classesSQL) // the rows report the error
	classes, err := pgx.CollectRows(rows, pgx.RowToStructByPos[Class])
	if err != nil {
		return nil, fmt.Errorf("measure the classes: %w", err)
	}
	return classes, nil
}
