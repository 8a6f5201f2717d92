package pg

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"
)

// blockersSQL starts from the sessions that have been stuck in a commit for two seconds, and
// follows their waits to the sessions that wait for no other. It reads none of our tables,
// since those may be locked. A role sees the state and the query of its own sessions only,
// unless it has pg_read_all_stats.
const blockersSQL = `
WITH RECURSIVE stuck AS (
    SELECT l.pid
    FROM pg_locks l LEFT JOIN pg_stat_activity a USING (pid)
    WHERE l.database = (SELECT oid FROM pg_database WHERE datname = current_database())
      AND coalesce(l.waitstart, a.xact_start, '-infinity') < clock_timestamp() - interval '2 seconds'
      AND (   -- it holds the commit lock, or waits for it
              l.locktype = 'advisory' AND (l.classid, l.objid, l.objsubid) = (0, 0, 1) AND (l.granted OR l.waitstart IS NOT NULL)
           OR a.application_name = current_setting('application_name') AND (
              -- it takes oids or records an upload, which come before the commit lock
              l.mode IN ('RowShareLock', 'RowExclusiveLock') AND a.wait_event_type IN ('Lock', 'IPC')
                  AND l.relation IN (to_regclass('pgjsonb_oid'), to_regclass('pgjsonb_blob_content'))
              -- it prepares a statement or a partition, which do too
              OR NOT l.granted AND l.relation IN (
                  to_regclass('object_state'), to_regclass('object_history'), to_regclass('transaction_log'), to_regclass('blob_state'),
                  to_regclass('pgjsonb_database'), to_regclass('pgjsonb_garbage'), to_regclass('pgjsonb_pack'), to_regclass('pgjsonb_blob_chunk'))))
), chain (pid, blockers) AS (
    SELECT pid, pg_blocking_pids(pid) FROM stuck
    UNION
    SELECT blocker, pg_blocking_pids(blocker) FROM chain, unnest(blockers) AS blocker
)
SELECT coalesce(chain.pid, 0), coalesce(a.wait_event = 'SyncRep', false), coalesce(a.usename, ''), coalesce(a.application_name, ''),
       coalesce(host(a.client_addr), ''), coalesce(a.state, ''), coalesce(CASE WHEN a.state IS NOT NULL THEN left(a.query, 80) END, ''),
       coalesce(a.application_name = current_setting('application_name'), false)
FROM chain LEFT JOIN pg_stat_activity a USING (pid)
WHERE coalesce(cardinality(blockers), 0) = 0
   OR chain.pid NOT IN (SELECT pid FROM stuck) AND a.application_name IS DISTINCT FROM current_setting('application_name')
ORDER BY cardinality(blockers), chain.pid LIMIT 5`

// A blocker is a session that commits wait for.
type blocker struct {
	PID                               int32 // zero for a prepared transaction
	WaitsForStandby                   bool
	Role, Program, Host, State, Query string
	IsDaemon                          bool
}

func (b blocker) String() string {
	if b.WaitsForStandby {
		return "the synchronous standby, which does not answer (see pg_stat_replication and synchronous_standby_names)"
	}
	if b.PID == 0 {
		return "a prepared transaction (see pg_prepared_xacts)"
	}
	var facts []string
	add := func(format, value string) {
		if value != "" {
			facts = append(facts, fmt.Sprintf(format, value))
		}
	}
	add("role %s", b.Role)
	add("program %s", b.Program)
	add("at %s", b.Host)
	if b.IsDaemon && b.State == "idle in transaction" {
		add("%s", "waiting for a client that has voted")
	} else {
		add("%s", b.State)
		add("last statement: %s", strings.Join(strings.Fields(b.Query), " "))
	}
	return fmt.Sprintf("PostgreSQL backend %d (%s)", b.PID, strings.Join(facts, ", "))
}

// Blockers says, for a person, what the database's commits have been waiting for over the
// last seconds. It is empty if they are not held up.
func Blockers(ctx context.Context, q Querier) (string, error) {
	rows, _ := q.Query(ctx, blockersSQL) // the rows report the error
	found, err := pgx.CollectRows(rows, pgx.RowToStructByPos[blocker])
	if err != nil {
		return "", fmt.Errorf("find what commits wait for: %w", err)
	}
	var causes []string
	for _, b := range found {
		if cause := b.String(); !slices.Contains(causes, cause) {
			causes = append(causes, cause)
		}
	}
	return strings.Join(causes, "; "), nil
}
