// Package blobs keeps the bytes of ZODB blobs. A blob is written with its
// transaction or not at all, and is checked against its checksum when read.
package blobs

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"

	"github.com/jackc/pgx/v5"

	"pgjsonb-storaged/internal/pg"
	"pgjsonb-storaged/internal/zodb"
)

// A Store holds one database's blobs.
type Store struct {
	db       *pg.DB
	spoolDir string
}

// New returns a store that spools uploads in spoolDir.
func New(db *pg.DB, spoolDir string) *Store { return &Store{db: db, spoolDir: spoolDir} }

const readSQL = `SELECT data, checksum FROM blob_state WHERE zoid = $1 AND tid = $2`

// Open returns the verified bytes of a blob's revision.
func (s *Store) Open(ctx context.Context, oid zodb.OID, tid zodb.TID) (io.ReadCloser, error) {
	var data, checksum []byte
	err := s.db.Retry(ctx, func() error {
		return s.db.QueryRow(ctx, readSQL, int64(oid), int64(tid)).Scan(&data, &checksum)
	})
	if errors.Is(err, pgx.ErrNoRows) {
		return nil, &zodb.KeyError{OID: oid}
	}
	if err != nil {
		return nil, fmt.Errorf("read blob %s at %s: %w", oid, tid, err)
	}
	if sum := sha256.Sum256(data); !bytes.Equal(sum[:], checksum) {
		return nil, fmt.Errorf("blob %s at %s is damaged: its checksum differs", oid, tid)
	}
	return io.NopCloser(bytes.NewReader(data)), nil
}

const shareSQL = `
INSERT INTO blob_state (zoid, tid, blob_size, checksum, data, s3_key)
SELECT zoid, $3, blob_size, checksum, data, s3_key FROM blob_state WHERE zoid = $1 AND tid = $2`

// Share gives a new revision the blob of an earlier one, inside the commit tx.
func Share(ctx context.Context, tx pg.Querier, oid zodb.OID, from, to zodb.TID) error {
	tag, err := tx.Exec(ctx, shareSQL, int64(oid), int64(from), int64(to))
	if err != nil {
		return fmt.Errorf("bring back blob %s of %s: %w", oid, from, err)
	}
	if tag.RowsAffected() == 0 {
		return fmt.Errorf("bring back blob %s of %s: it is gone", oid, from)
	}
	return nil
}
