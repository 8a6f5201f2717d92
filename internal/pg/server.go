package pg

import (
	"context"
	"errors"
	"fmt"

	"github.com/jackc/pgx/v5"
)

// A Server is what matters about the PostgreSQL behind a DB, just now.
type Server struct {
	// Identity is the same for two DSNs if they lead to one database. A copy has another.
	Identity string
	Standby  bool
	Risks    []string // settings that put commits in danger
}

const serverSQL = `
SELECT extract(epoch FROM pg_postmaster_start_time()) || '/' || oid, pg_is_in_recovery(), array_remove(ARRAY[
    CASE current_setting('fsync') WHEN 'off' THEN
        'PostgreSQL runs with fsync off: a power cut can lose commits and corrupt the database' END,
    CASE WHEN current_setting('synchronous_commit') = 'off'
           OR current_setting('synchronous_commit') = 'local' AND current_setting('synchronous_standby_names') <> '' THEN
        format('PostgreSQL runs with synchronous_commit %s: the daemon turns it on for its own commits', current_setting('synchronous_commit')) END
], NULL), current_setting('server_version_num')::integer
FROM pg_database WHERE datname = current_database()`

// Server asks the server about itself.
func (db *DB) Server(ctx context.Context) (s Server, err error) {
	var version int
	if err := db.QueryRow(ctx, serverSQL).Scan(&s.Identity, &s.Standby, &s.Risks, &version); err != nil {
		return s, fmt.Errorf("identify the database: %w", err)
	}
	if lacksFixes(version) {
		s.Risks = append(s.Risks, fmt.Sprintf("PostgreSQL %d.%d can crash when old history is dropped beside a query: install its latest minor release",
			version/10000, version%10000))
	}
	return s, nil
}

// The minor releases of November 2024 made it safe to drop a partition right after DETACH CONCURRENTLY.
var firstFixedMinor = map[int]int{14: 14, 15: 9, 16: 5, 17: 1}

func lacksFixes(version int) bool { return version%10000 < firstFixedMinor[version/10000] }

var errSharedSessions = errors.New("the DSN leads to a pooler in transaction or statement mode, where LISTEN, session settings and " +
	"pack's locks do not work: connect to PostgreSQL itself (the daemon pools by itself), or set PgBouncer's pool_mode = session")

// checkSessions refuses a pooler that lends one backend to several connections. It
// changes nothing in any session, since that might be another program's next.
func checkSessions(ctx context.Context, config *pgx.ConnConfig) error {
	first, err := pgx.ConnectConfig(ctx, config)
	if err != nil {
		return fmt.Errorf("cannot reach PostgreSQL (check the DSN, and that the server runs): %w", err)
	}
	defer Close(first)
	pid, err := backendPID(ctx, first)
	if err != nil || pid == first.PgConn().PID() {
		return err // the pids match only without a pooler, which announces one of its own
	}
	second, err := pgx.ConnectConfig(ctx, config)
	if err != nil {
		return fmt.Errorf("open a second connection: %w", err)
	}
	defer Close(second)
	// In session mode, first always gets its own backend and second never does. This order
	// catches both a pooler that reuses the last backend and one that takes them in turn.
	for _, conn := range []*pgx.Conn{first, second, first, second} {
		again, err := backendPID(ctx, conn)
		if err != nil {
			return err
		}
		if (again == pid) != (conn == first) {
			return errSharedSessions
		}
	}
	return nil
}

func backendPID(ctx context.Context, conn *pgx.Conn) (pid uint32, err error) {
	ctx, cancel := context.WithTimeout(ctx, connectTimeout)
	defer cancel()
	if err := conn.QueryRow(ctx, `SELECT pg_backend_pid()`, pgx.QueryExecModeSimpleProtocol).Scan(&pid); err != nil {
		return 0, fmt.Errorf("PostgreSQL, or the pooler before it, does not answer: %w", err)
	}
	return pid, nil
}
