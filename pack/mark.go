package pack

import (
	"context"
	"fmt"

	"github.com/jackc/pgx/v5"

	"pgjsonb-storaged/internal/zodb"
)

// These settings last for this session only. work_mem is small on purpose: the planner
// overestimates a recursive query, which then zeroes a hash table of that size before it
// starts. The table still grows past work_mem if it must.
const markSettingsSQL = `SET work_mem = '8MB'; SET maintenance_work_mem = '256MB'; SET temp_buffers = '256MB'`

const markTablesSQL = `
CREATE TEMP TABLE node (zoid bigint, recent boolean, refs bigint[]);
CREATE TEMP TABLE unreached (word bigint, bits bigint);
CREATE TEMP TABLE unreadable (zoid bigint)`

// The graph is copied, so that the walk reads narrow rows from memory and holds no
// snapshot. The references of each revision that stays in history count as roots.
const (
	lastSQL      = `SELECT coalesce(max(tid), 0) FROM transaction_log`
	copyGraphSQL = `
INSERT INTO node
SELECT zoid, tid > $1, refs FROM object_state
UNION ALL
SELECT zoid, NULL, refs FROM object_history WHERE superseded_by > $2 AND refs IS DISTINCT FROM '{}'`
	indexGraphSQL = `CREATE INDEX ON node (zoid) WHERE recent IS NOT NULL AND refs <> '{}'; ANALYZE node (zoid, recent)`
)

// markSQL walks the graph from its roots, and fills unreached with a bitmap of the rest.
//
// node.recent is true for an object written after the horizon. It is NULL for a superseded
// revision. The object of such a revision is a root anyway, since its current one is recent.
const markSQL = `
WITH RECURSIVE reached (zoid) AS (
    SELECT 0::bigint
    UNION ALL SELECT zoid FROM node WHERE recent
    UNION ALL SELECT unnest(refs) FROM node WHERE recent IS NULL
    UNION
    SELECT unnest((SELECT refs FROM node WHERE zoid = reached.zoid AND recent IS NOT NULL AND refs <> '{}' LIMIT 1)) FROM reached
), words AS (
    SELECT word, bit_or(stored) & ~bit_or(marked) AS bits
    FROM (SELECT zoid >> 6, 1::bigint << (zoid & 63)::int, 0::bigint FROM node WHERE NOT recent
          UNION ALL
          SELECT zoid >> 6, 0, 1::bigint << (zoid & 63)::int FROM reached) AS bit (word, stored, marked)
    GROUP BY word
)
INSERT INTO unreached SELECT word, bits FROM words WHERE bits <> 0`

// obstaclesSQL returns whether there is garbage, whether there is a root object, and
// a reachable object whose references are unknown, if there is one.
const obstaclesSQL = `
SELECT EXISTS (SELECT FROM unreached),
       EXISTS (SELECT FROM object_state WHERE zoid = 0 AND NOT deleted),
       (SELECT min(n.zoid) FROM node n LEFT JOIN unreached u ON u.word = n.zoid >> 6
        WHERE n.refs IS NULL AND coalesce(u.bits >> (n.zoid & 63)::int, 0) & 1 = 0)`

const countGarbageSQL = `
WITH garbage AS (
    SELECT word * 64 + bit AS zoid FROM unreached, generate_series(0, 63) AS bit WHERE (bits >> bit) & 1 = 1
)
SELECT count(*), 0, count(b.zoid), coalesce(sum(s.state_size + coalesce(b.blob_size, 0)), 0)::bigint
FROM garbage JOIN object_state s USING (zoid) LEFT JOIN blob_state b USING (zoid, tid) WHERE NOT s.deleted`

// A marking says whether table unreached holds garbage to collect, and as of which commit.
type marking struct {
	found bool
	last  zodb.TID
}

// mark finds the unreachable objects. It finds none if collecting them would be unsafe.
func (r *run) mark(ctx context.Context) (m marking, err error) {
	r.report(Marking, 15)
	if _, err := r.conn.Exec(ctx, markSettingsSQL+";"+markTablesSQL); err != nil {
		return m, fmt.Errorf("prepare to mark: %w", err)
	}
	var (
		rooted     bool
		unreadable *int64
	)
	// Read the last tid before the graph, so that condemn misses no commit. One that
	// lands between the two statements is followed twice, which does no harm.
	batch := &pgx.Batch{}
	batch.Queue(lastSQL).QueryRow(func(row pgx.Row) error { return row.Scan(&m.last) })
	batch.Queue(copyGraphSQL, int64(r.horizon), int64(r.packed))
	err = r.conn.SendBatch(ctx, batch).Close()
	if err == nil {
		_, err = r.conn.Exec(ctx, indexGraphSQL)
	}
	if err == nil {
		r.report(Marking, 35)
		_, err = r.conn.Exec(ctx, markSQL)
	}
	if err == nil {
		err = r.conn.QueryRow(ctx, obstaclesSQL).Scan(&m.found, &rooted, &unreadable)
	}
	switch {
	case err != nil:
		return m, fmt.Errorf("mark what is reachable: %w", err)
	case m.found && !rooted:
		r.note("no garbage was collected: the database has no root object")
	case unreadable != nil:
		r.noteUnreadable(*unreadable)
	default:
		return m, nil
	}
	return marking{}, nil
}

func (r *run) noteUnreadable(zoid int64) {
	r.note("no garbage was collected: object %s is in use, and its references cannot be read (it may be encrypted or damaged)", zodb.OID(zoid))
}
