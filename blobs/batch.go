package blobs

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"hash"

	"pgjsonb-storaged/internal/pg"
	"pgjsonb-storaged/internal/spool"
	"pgjsonb-storaged/internal/zodb"
)

// maxSize keeps a blob well inside what one bytea can hold.
const maxSize = 512 << 20

var errNotStarted = errors.New("a blob's bytes came before its start")

// A Batch is the blobs of one transaction. It is not safe for concurrent use.
type Batch struct {
	spool   *spool.Spool
	uploads map[zodb.OID]upload
	start   int64     // of the blob being received
	sum     hash.Hash // nil between blobs
}

type upload struct {
	offset, size int64
	checksum     []byte
}

// NewBatch returns an empty batch, which the caller must Close.
func (s *Store) NewBatch() *Batch {
	return &Batch{spool: spool.New(s.spoolDir), uploads: map[zodb.OID]upload{}}
}

// Start begins a blob.
func (b *Batch) Start() { b.start, b.sum = b.spool.Size(), sha256.New() }

// Write adds to the blob that Start began.
func (b *Batch) Write(p []byte) (int, error) {
	if b.sum == nil {
		return 0, errNotStarted
	}
	if b.spool.Size()-b.start+int64(len(p)) > maxSize {
		return 0, fmt.Errorf("a blob is larger than the limit of %d MiB", maxSize>>20)
	}
	b.sum.Write(p)
	return b.spool.Write(p)
}

// End names the object that the blob belongs to. Of two for one object, the last counts.
func (b *Batch) End(oid zodb.OID) error {
	if b.sum == nil {
		return errNotStarted
	}
	b.uploads[oid] = upload{b.start, b.spool.Size() - b.start, b.sum.Sum(nil)}
	b.sum = nil
	return nil
}

// Has reports whether the batch holds a blob for an object.
func (b *Batch) Has(oid zodb.OID) bool {
	_, ok := b.uploads[oid]
	return ok
}

// Stage does whatever can be done before the commit lock is taken. It may be repeated.
func (b *Batch) Stage(context.Context) error {
	if b.sum != nil {
		return errors.New("a blob was started and never ended")
	}
	return nil
}

const insertSQL = `INSERT INTO blob_state (zoid, tid, blob_size, checksum, data) VALUES ($1, $2, $3, $4, $5)`

// Attach writes the blobs' rows inside the commit tx. It may be repeated after a rollback.
func (b *Batch) Attach(ctx context.Context, tx pg.Querier, tid zodb.TID) error {
	for oid, u := range b.uploads {
		data, err := b.spool.Bytes(u.offset, u.size)
		if err != nil {
			return err
		}
		if _, err := tx.Exec(ctx, insertSQL, int64(oid), int64(tid), u.size, u.checksum, data); err != nil {
			return fmt.Errorf("store blob %s: %w", oid, err)
		}
	}
	return nil
}

// Close discards what the batch holds outside the database.
func (b *Batch) Close() { b.spool.Close() }
