package blobs

import (
	"bytes"
	"context"
	"crypto/sha256"
	"fmt"
	"strings"

	"github.com/jackc/pgx/v5"

	"pgjsonb-storaged/internal/pg"
	"pgjsonb-storaged/internal/zodb"
	"pgjsonb-storaged/schema"
)

// Len is the number of blobs in the batch.
func (b *Batch) Len() int { return len(b.uploads) }

const (
	attachedSQL = `
SELECT EXISTS (
    SELECT FROM blob_state WHERE zoid = $1 AND tid = $2 AND blob_size = $3 AND checksum = $4 AND CASE
        WHEN $5 = '' THEN sha256(data) = $4
        ELSE $5 = CASE WHEN $6 THEN s3_key ELSE chunk_key END
             AND EXISTS (SELECT FROM pgjsonb_blob_content WHERE key = $5 AND in_s3 = $6 AND state = 'used') END)`
	stagedChunksSQL = `SELECT data FROM pgjsonb_blob_chunk WHERE key = $1 ORDER BY n`
	sharedSQL       = `
SELECT EXISTS (
    SELECT FROM blob_state a, blob_state b WHERE a.zoid = $1 AND a.tid = $2 AND b.zoid = $1 AND b.tid = $3
       AND (a.blob_size, a.checksum, a.data, a.s3_key, a.chunk_key) IS NOT DISTINCT FROM (b.blob_size, b.checksum, b.data, b.s3_key, b.chunk_key))`
)

// ReadBack returns the blobs whose rows are not as Attach wrote them, which a user's
// trigger or rule can cause. Chunks are read only if asked for, since that is slow.
func (b *Batch) ReadBack(ctx context.Context, tx pg.Querier, tid zodb.TID, chunks bool) (altered []zodb.OID, err error) {
	for oid, u := range b.uploads {
		var (
			key    string
			intact bool
		)
		if u.staged {
			key = u.key
		}
		err := tx.QueryRow(ctx, attachedSQL, int64(oid), int64(tid), u.body.Size(), u.checksum, key, u.inS3).Scan(&intact)
		if err == nil && intact && chunks && u.staged && !u.inS3 {
			intact, err = u.chunksAreIntact(ctx, tx)
		}
		if err != nil {
			return nil, fmt.Errorf("read blob %s back: %w", oid, err)
		}
		if !intact {
			altered = append(altered, oid)
		}
	}
	return altered, nil
}

func (u *upload) chunksAreIntact(ctx context.Context, tx pg.Querier) (bool, error) {
	var chunk []byte
	sum := sha256.New()
	rows, _ := tx.Query(ctx, stagedChunksSQL, u.key) // the rows report the error
	_, err := pgx.ForEachRow(rows, []any{&chunk}, func() error {
		sum.Write(chunk)
		return nil
	})
	return bytes.Equal(sum.Sum(nil), u.checksum), err
}

// IsShared reports whether a blob's row is as Share wrote it.
func IsShared(ctx context.Context, tx pg.Querier, oid zodb.OID, from, to zodb.TID) (intact bool, err error) {
	if err := tx.QueryRow(ctx, sharedSQL, int64(oid), int64(from), int64(to)).Scan(&intact); err != nil {
		return false, fmt.Errorf("read blob %s back: %w", oid, err)
	}
	return intact, nil
}

// refuseAdditions returns an error if a user's rule or trigger could change a blob as it is
// written. Move does not read back what it writes, so it would not notice.
func (s *Store) refuseAdditions(ctx context.Context) error {
	additions, err := schema.FindAdditions(ctx, s.db)
	if err != nil {
		return err
	}
	additions = additions.Where(func(a schema.Addition) bool {
		return strings.Contains(a.Table, "blob") && (a.Kind == "rule" || a.Before && a.EachRow)
	})
	if len(additions) > 0 {
		return fmt.Errorf("cannot move blobs safely beside %s: disable it until the move has finished", additions)
	}
	return nil
}
