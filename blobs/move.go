package blobs

import (
	"context"
	"errors"
	"fmt"
	"math"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"pgjsonb-storaged/blobs/s3"
	"pgjsonb-storaged/internal/pg"
	"pgjsonb-storaged/internal/zodb"
)

// An Amount is a number of blob revisions, and their size.
type Amount struct{ Blobs, Bytes int64 }

// A MovePlan is what is not where the threshold would put it.
type MovePlan struct{ ToS3, ToPostgreSQL Amount }

const misplacedSQL = `
SELECT count(*) FILTER (WHERE s3_key IS NULL), coalesce(sum(blob_size) FILTER (WHERE s3_key IS NULL), 0)::bigint,
       count(s3_key), coalesce(sum(blob_size) FILTER (WHERE s3_key IS NOT NULL), 0)::bigint
FROM blob_state WHERE (s3_key IS NOT NULL) <> (blob_size >= $1)`

// PlanMove counts what Move would move.
func (s *Store) PlanMove(ctx context.Context) (p MovePlan, err error) {
	err = s.db.QueryRow(ctx, misplacedSQL, s.Threshold).Scan(&p.ToS3.Blobs, &p.ToS3.Bytes, &p.ToPostgreSQL.Blobs, &p.ToPostgreSQL.Bytes)
	if err != nil {
		return p, fmt.Errorf("count the blobs to move: %w", err)
	}
	return p, nil
}

const nextMisplacedSQL = `
SELECT zoid, tid FROM blob_state
WHERE (zoid, tid) > ($2, $3) AND (s3_key IS NOT NULL) <> (blob_size >= $1)
ORDER BY zoid, tid LIMIT 1`

// Move brings each blob to where the threshold would put it, beside readers and
// writers. Each is a step of its own, so a move that is stopped loses only that one.
// A blob that is damaged or missing is logged and passed over, and fails the move at its end.
func (s *Store) Move(ctx context.Context, progress func(Amount)) error {
	if err := s.refuseAdditions(ctx); err != nil {
		return err
	}
	unreadable := 0
	for zoid, tid := int64(math.MinInt64), zodb.TID(0); ; {
		err := s.db.QueryRow(ctx, nextMisplacedSQL, s.Threshold, zoid, int64(tid)).Scan(&zoid, &tid)
		if errors.Is(err, pgx.ErrNoRows) {
			break
		}
		if err != nil {
			return fmt.Errorf("find the next blob to move: %w", err)
		}
		moved, err := s.move(ctx, zodb.OID(zoid), tid)
		if errors.Is(err, ErrDamaged) || errors.Is(err, s3.ErrNotFound) {
			s.Log.Error("cannot move a blob", "error", err)
			unreadable++
		} else if err != nil {
			return err
		}
		progress(moved)
	}
	if unreadable > 0 {
		return fmt.Errorf("%d blobs are damaged or missing, and were not moved; all others were", unreadable)
	}
	return nil
}

// These run under the commit lock, so that no undo copies the old location meanwhile.
// The object's other revisions with the same bytes are moved too.
const (
	relocateSQL = `
UPDATE blob_state SET data = $3, s3_key = nullif($4, ''), chunk_key = nullif($5, '')
WHERE zoid = $1 AND checksum = $2 AND (s3_key IS NULL) = ($4 <> '')
  AND ($4 || $5 = '' OR EXISTS (SELECT FROM pgjsonb_blob_content WHERE key = $4 || $5 AND state = 'used'))`
	// If pack has removed the blob meanwhile, no row uses the new key. It is left to cleanup.
	releaseIfUnusedSQL = `
UPDATE pgjsonb_blob_content SET state = 'released', since = now()
WHERE key = $2 AND state = 'used' AND NOT EXISTS (SELECT FROM blob_state WHERE zoid = $1 AND $2 IN (s3_key, chunk_key))`
)

func (s *Store) move(ctx context.Context, oid zodb.OID, tid zodb.TID) (moved Amount, err error) {
	blob, err := s.Open(ctx, oid, tid)
	if _, packed := errors.AsType[*zodb.KeyError](err); packed {
		return moved, nil
	}
	if err != nil {
		return moved, err
	}
	defer blob.Close()
	u, lease := &upload{oid: oid, body: blob.SectionReader, checksum: blob.checksum}, &lease{store: s}
	defer lease.end()
	if !s.fitsRow(blob.Size()) {
		if err := lease.stage(ctx, []*upload{u}); err != nil {
			return moved, err
		}
	}
	batch := pg.Durable()
	batch.Queue(pg.CommitLockSQL)
	at, err := u.markUsed(batch)
	if err != nil {
		return moved, err
	}
	batch.Queue(relocateSQL, int64(oid), u.checksum, at.data, at.s3Key, at.chunkKey).Exec(func(tag pgconn.CommandTag) error {
		moved = Amount{tag.RowsAffected(), tag.RowsAffected() * blob.Size()}
		return nil
	})
	batch.Queue(releaseIfUnusedSQL, int64(oid), u.key)
	if err := s.db.SendDurable(ctx, batch); err != nil {
		return Amount{}, fmt.Errorf("move blob %s at %s: %w", oid, tid, err)
	}
	return moved, nil
}
