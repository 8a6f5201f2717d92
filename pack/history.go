package pack

import (
	"context"
	"fmt"

	"github.com/jackc/pgx/v5"

	"pgjsonb-storaged/internal/pg"
	"pgjsonb-storaged/internal/zodb"
)

const (
	dropBlobsSQL = `
DELETE FROM blob_state b USING object_history h
WHERE h.superseded_by <= $1 AND (b.zoid, b.tid) = (h.zoid, h.tid)`
	deleteRevisionsSQL = `DELETE FROM object_history WHERE superseded_by <= $1`

	blobsLeftSQL     = `SELECT count(*) > 0 FROM blob_state JOIN object_history USING (zoid, tid) WHERE superseded_by <= $1`
	revisionsLeftSQL = `SELECT EXISTS (SELECT FROM object_history WHERE superseded_by <= $1)`
)

// dropHistory removes the revisions superseded at or before the pack tid. Their
// blobs go first, because only the revisions lead to them.
func (s *session) dropHistory(ctx context.Context, packed zodb.TID) error {
	if _, err := s.deleteFrom(ctx, "blob_state", dropBlobsSQL, blobsLeftSQL, int64(packed)); err != nil {
		return fmt.Errorf("remove old blobs: %w", err)
	}
	if err := s.dropPartitions(ctx, packed); err != nil {
		return err
	}
	if _, err := s.deleteFrom(ctx, "object_history", deleteRevisionsSQL, revisionsLeftSQL, int64(packed)); err != nil {
		return fmt.Errorf("remove old revisions: %w", err)
	}
	return nil
}

// deadPartitionsSQL lists the partitions that hold only revisions superseded by the pack tid.
//
// It also lists one whose detach was interrupted, whatever the pack tid is, since Clear may
// have set that back. That one comes first: no other detach can start before it ends.
const deadPartitionsSQL = `
SELECT relation::text, attached, detaching
FROM pgjsonb_partition WHERE detaching OR until_tid - 1 <= $1 AND until_tid <= (SELECT max(tid) FROM transaction_log)
ORDER BY detaching DESC, from_tid`

type partition struct {
	Name                string
	Attached, Detaching bool
}

// Detaching waits for every reader of the table. A long one, such as pg_dump, is not
// waited for: the partition's turn comes again with the next run.
const (
	shortLockTimeoutSQL = `SET lock_timeout = '1s'`
	noLockTimeoutSQL    = `SET lock_timeout = 0`
)

func (s *session) dropPartitions(ctx context.Context, packed zodb.TID) error {
	rows, _ := s.conn.Query(ctx, deadPartitionsSQL, int64(packed)) // the rows report the error
	dead, err := pgx.CollectRows(rows, pgx.RowToStructByPos[partition])
	if err != nil {
		return fmt.Errorf("list old partitions: %w", err)
	}
	if len(dead) == 0 {
		return nil
	}
	if err := s.emptyIfReferenced(ctx, dead); err != nil {
		return err
	}
	statements := []string{shortLockTimeoutSQL}
	for _, p := range dead {
		switch detach := "ALTER TABLE object_history DETACH PARTITION " + p.Name; {
		case p.Detaching:
			statements = append(statements, detach+" FINALIZE")
		case p.Attached:
			statements = append(statements, detach+" CONCURRENTLY")
		}
		statements = append(statements, "DROP TABLE "+p.Name)
	}
	for _, statement := range statements {
		_, err := s.conn.Exec(ctx, statement)
		if pg.Code(err) == pg.LockNotAvailable {
			break
		}
		if pg.Code(err) == pg.InsufficientPrivilege {
			return fmt.Errorf("drop an old partition: %w: the daemon's role must own the partitions, "+
				"and needs SELECT on any table with a foreign key to object_history", err)
		}
		if err != nil {
			return fmt.Errorf("drop an old partition: %w", err)
		}
	}
	_, err = s.conn.Exec(ctx, noLockTimeoutSQL)
	return err
}

const referencedSQL = `SELECT EXISTS (SELECT FROM pg_constraint WHERE confrelid = 'object_history'::regclass)`

// emptyIfReferenced deletes the rows of dead partitions if a user's foreign key leads to the
// history. A detach does not run the key's ON DELETE action: it fails on any row that is referred to.
func (s *session) emptyIfReferenced(ctx context.Context, dead []partition) error {
	var referenced bool
	if err := s.conn.QueryRow(ctx, referencedSQL).Scan(&referenced); err != nil {
		return fmt.Errorf("look for foreign keys to the history: %w", err)
	}
	for _, p := range dead {
		if !referenced || !p.Attached {
			continue
		}
		if _, err := s.deleteFrom(ctx, "object_history", "DELETE FROM "+p.Name, ""); err != nil {
			return fmt.Errorf("empty an old partition: %w", err)
		}
	}
	return nil
}
