package storage

import (
	"context"
	"fmt"

	"github.com/jackc/pgx/v5"

	"pgjsonb-storaged/internal/zodb"
)

// Metadata is what a transaction says of itself.
type Metadata = zodb.Metadata

// A LogEntry is a committed transaction, with the size of the records in question.
type LogEntry struct {
	Metadata
	Size int64
}

// queueEntries queues a statement that returns a LogEntry's columns.
func queueEntries(batch *pgx.Batch, entries *[]LogEntry, sql string, args ...any) {
	batch.Queue(sql, args...).Query(func(rows pgx.Rows) (err error) {
		*entries, err = pgx.CollectRows(rows, func(row pgx.CollectableRow) (e LogEntry, err error) {
			err = row.Scan(&e.TID, &e.Status, &e.User, &e.Description, &e.Extension, &e.Size)
			return e, err
		})
		return err
	})
}

// entries runs such a statement on a timeline.
func (s *Storage) entries(ctx context.Context, t *timeline, sql string, args ...any) (entries []LogEntry, err error) {
	_, err = s.readOn(ctx, t, func(batch *pgx.Batch) { queueEntries(batch, &entries, sql, args...) })
	return entries, err
}

// maxHistory bounds a reply to a client that asks for all there is.
const maxHistory = 1 << 20

const historySQL = `
SELECT l.tid, l.status, coalesce(l.username_raw, convert_to(l.username, 'UTF8')),
       coalesce(l.description_raw, convert_to(l.description, 'UTF8')), l.extension, r.state_size::bigint
FROM ((SELECT tid, state_size FROM object_state WHERE zoid = $1 AND tid <= $2)
      UNION ALL
      (SELECT tid, state_size FROM object_history WHERE zoid = $1 AND tid <= $2 ORDER BY superseded_by DESC LIMIT $3)
     ) AS r
CROSS JOIN LATERAL (SELECT * FROM transaction_log WHERE tid = r.tid LIMIT 1) l
ORDER BY l.tid DESC LIMIT $3`

// History returns the transactions that wrote an object up to asOf, newest first.
func (s *Storage) History(ctx context.Context, oid zodb.OID, limit int64, asOf zodb.TID) ([]LogEntry, error) {
	entries, err := s.entries(ctx, s.currentTimeline(), historySQL, int64(oid), bigint(asOf), min(max(limit, 1), maxHistory))
	if err != nil {
		return nil, fmt.Errorf("read the history of %s: %w", oid, err)
	}
	if len(entries) == 0 {
		return nil, &zodb.KeyError{OID: oid}
	}
	return entries[:min(int64(len(entries)), max(limit, 0))], nil
}

const undoLogSQL = `
SELECT tid, status, coalesce(username_raw, convert_to(username, 'UTF8')),
       coalesce(description_raw, convert_to(description, 'UTF8')), extension, total_size
FROM transaction_log
WHERE tid <= $1 AND tid > (SELECT pack_tid FROM pgjsonb_database)
ORDER BY tid DESC LIMIT 128`

// UndoLog calls visit with each transaction that is open to undo, newest first
// from asOf, until it returns false.
func (s *Storage) UndoLog(ctx context.Context, asOf zodb.TID, visit func(LogEntry) bool) error {
	began := s.currentTimeline()
	for s.SupportsUndo() {
		page, err := s.entries(ctx, began, undoLogSQL, bigint(asOf))
		if err != nil {
			return fmt.Errorf("read the undo log: %w", err)
		}
		if len(page) == 0 {
			break
		}
		for _, entry := range page {
			if entry.Status == zodb.StatusPacked || entry.Status == zodb.StatusNormal && !visit(entry) {
				return nil
			}
			asOf = entry.TID - 1
		}
	}
	return nil
}
