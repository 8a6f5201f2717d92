package blobs

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"hash"

	"github.com/jackc/pgx/v5"

	"pgjsonb-storaged/internal/pg"
	"pgjsonb-storaged/internal/spool"
	"pgjsonb-storaged/internal/zodb"
)

// A blob that goes in its row is written under the commit lock, so its size is limited.
const (
	maxInline      = 4 << 20  // bytes of one blob
	maxInlineBatch = 16 << 20 // bytes of all such blobs in one transaction
)

var errNotStarted = errors.New("a blob's bytes came before its start")

// A Batch is the blobs of one transaction. It is not safe for concurrent use.
type Batch struct {
	store   *Store
	spool   *spool.Spool
	uploads map[zodb.OID]*upload
	lease   lease
	start   int64     // of the blob being received
	sum     hash.Hash // nil between blobs
}

// NewBatch returns an empty batch, which the caller must Close. It may be called on a
// nil Store, but then no blob may be added to the batch.
func (s *Store) NewBatch() *Batch {
	if s == nil {
		return &Batch{spool: spool.New("")}
	}
	return &Batch{store: s, spool: spool.New(s.SpoolDir), uploads: map[zodb.OID]*upload{}, lease: lease{store: s}}
}

// Start begins a blob.
func (b *Batch) Start() { b.start, b.sum = b.spool.Size(), sha256.New() }

// Write adds to the blob that Start began.
func (b *Batch) Write(p []byte) (int, error) {
	if b.sum == nil {
		return 0, errNotStarted
	}
	b.sum.Write(p)
	return b.spool.Write(p)
}

// End names the object that the blob belongs to. Of two for one object, the last counts.
func (b *Batch) End(oid zodb.OID) error {
	if b.sum == nil {
		return errNotStarted
	}
	b.uploads[oid] = &upload{oid: oid, body: b.spool.Section(b.start, b.spool.Size()-b.start), checksum: b.sum.Sum(nil)}
	b.sum = nil
	b.store.counters.received.Add(1)
	b.store.counters.bytes.Add(b.spool.Size() - b.start)
	return nil
}

// Size is the number of bytes received.
func (b *Batch) Size() int64 { return b.spool.Size() }

// Discard forgets the blob that Start began.
func (b *Batch) Discard() { b.sum = nil }

// Empty reports whether the batch holds no blob.
func (b *Batch) Empty() bool { return len(b.uploads) == 0 }

// Has reports whether the batch holds a blob for an object.
func (b *Batch) Has(oid zodb.OID) bool { return b.uploads[oid] != nil }

// Stage uploads the blobs that do not go in their rows. It comes before the commit
// lock, and may be repeated.
func (b *Batch) Stage(ctx context.Context) error {
	if b.sum != nil {
		return errors.New("a blob was started and never ended")
	}
	var (
		pending []*upload
		inline  int64
	)
	for _, u := range b.uploads {
		size := u.body.Size()
		switch {
		case u.staged:
		case b.store.fitsRow(size) && inline+size <= maxInlineBatch:
			inline += size
		default:
			pending = append(pending, u)
		}
	}
	return b.lease.stage(ctx, pending)
}

func (s *Store) fitsRow(size int64) bool { return size < s.Threshold && size <= maxInline }

const insertSQL = `
INSERT INTO blob_state (zoid, tid, blob_size, checksum, data, s3_key, chunk_key)
VALUES ($1, $2, $3, $4, $5, nullif($6, ''), nullif($7, ''))`

// Attach writes the staged blobs' rows inside the commit tx. It may be repeated
// after a rollback.
func (b *Batch) Attach(ctx context.Context, tx pg.Querier, tid zodb.TID) error {
	if len(b.uploads) == 0 {
		return nil
	}
	batch := &pgx.Batch{}
	for oid, u := range b.uploads {
		at, err := u.markUsed(batch)
		if err != nil {
			return err
		}
		batch.Queue(insertSQL, int64(oid), int64(tid), u.body.Size(), u.checksum, at.data, at.s3Key, at.chunkKey)
	}
	err := tx.SendBatch(ctx, batch).Close()
	if errors.Is(err, ErrUploadLost) { // the others may be lost too, so stage them all again
		for _, u := range b.uploads {
			u.staged = false
		}
	}
	if err != nil {
		return fmt.Errorf("store blobs: %w", err)
	}
	return nil
}

// Close discards the spool, and leaves to cleanup what was staged and not committed.
func (b *Batch) Close() {
	b.lease.end()
	b.spool.Close()
}
