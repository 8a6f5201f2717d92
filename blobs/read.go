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

// ErrDamaged means that a blob's stored bytes are not those that were committed.
var ErrDamaged = errors.New("it is damaged: its checksum differs")

// A Blob reads verified bytes. The caller must close it.
type Blob struct {
	*io.SectionReader
	checksum []byte
	release  func()
}

// Checksum returns the SHA-256 that was recorded when the blob was committed.
func (b *Blob) Checksum() []byte { return b.checksum }

// Close lets go of the bytes.
func (b *Blob) Close() error {
	if b.release != nil {
		b.release()
		b.release = nil
	}
	return nil
}

// A location is where a blob's bytes are. One field is set.
type location struct {
	data            []byte
	s3Key, chunkKey string
}

const locationSQL = `
SELECT blob_size, checksum, data, coalesce(s3_key, ''), coalesce(chunk_key, '') FROM blob_state WHERE zoid = $1 AND tid = $2`

// Follow tells the store how to learn the last commit that clients know of. Reads then refuse
// a server that lacks that commit, because it would report existing blobs as missing.
func (s *Store) Follow(lastCommit func() zodb.TID) { s.lastCommit.Store(&lastCommit) }

func (s *Store) lastKnownCommit() zodb.TID {
	if last := s.lastCommit.Load(); last != nil {
		return (*last)()
	}
	return 0
}

// Open returns a blob's revision, or a KeyError.
func (s *Store) Open(ctx context.Context, oid zodb.OID, tid zodb.TID) (blob *Blob, err error) {
	err = s.withLocation(ctx, oid, tid, func(at location, size int64, checksum []byte) (err error) {
		blob, err = s.openAt(ctx, at, size, checksum)
		return err
	})
	if err == nil {
		s.counters.reads.Add(1)
		s.counters.readBytes.Add(blob.Size())
	}
	return blob, err
}

// withLocation looks up where a blob is, and calls read. If read fails and the blob has been
// moved meanwhile, it calls read again with the new location.
func (s *Store) withLocation(ctx context.Context, oid zodb.OID, tid zodb.TID, read func(at location, size int64, checksum []byte) error) error {
	var (
		tried   location
		failure error
	)
	for {
		var (
			size     int64
			checksum []byte
			at       location
		)
		last := s.lastKnownCommit()
		err := s.db.Retry(ctx, func() error {
			batch := &pgx.Batch{}
			pg.QueueHasCommit(batch, last)
			batch.Queue(locationSQL, int64(oid), int64(tid)).QueryRow(func(row pgx.Row) error {
				return row.Scan(&size, &checksum, &at.data, &at.s3Key, &at.chunkKey)
			})
			return s.db.SendBatch(ctx, batch).Close()
		})
		if errors.Is(err, pgx.ErrNoRows) {
			return &zodb.KeyError{OID: oid}
		}
		if err == nil && at.s3Key == tried.s3Key && at.chunkKey == tried.chunkKey {
			err = failure
		}
		if err != nil {
			return fmt.Errorf("read blob %s at %s: %w", oid, tid, err)
		}
		failure = read(at, size, checksum)
		if failure == nil {
			return nil
		}
		tried = location{s3Key: at.s3Key, chunkKey: at.chunkKey}
	}
}

func (s *Store) openAt(ctx context.Context, at location, size int64, checksum []byte) (*Blob, error) {
	if at.chunkKey != "" || at.s3Key != "" {
		return s.Cache.open(ctx, checksum, size, func(ctx context.Context, w io.Writer) error {
			s.counters.fetches.Add(1)
			return s.fetch(ctx, at, w)
		})
	}
	if sum := sha256.Sum256(at.data); !bytes.Equal(sum[:], checksum) {
		return nil, ErrDamaged
	}
	return &Blob{SectionReader: io.NewSectionReader(bytes.NewReader(at.data), 0, int64(len(at.data))), checksum: checksum}, nil
}

func (s *Store) fetch(ctx context.Context, at location, w io.Writer) error {
	switch {
	case at.chunkKey != "":
		return s.readChunks(ctx, at.chunkKey, w)
	case at.s3Key != "" && s.Bucket == nil:
		return errNoBucket
	case at.s3Key != "":
		return s.Bucket.Get(ctx, at.s3Key, w)
	}
	_, err := w.Write(at.data)
	return err
}
