package blobs

import (
	"bytes"
	"context"
	"crypto/sha256"
	"fmt"

	"pgjsonb-storaged/internal/zodb"
)

// Verify reads a blob's revision from where it is kept, past the cache, and returns
// its SHA-256. It fails as Open would.
func (s *Store) Verify(ctx context.Context, oid zodb.OID, tid zodb.TID) (sum []byte, err error) {
	err = s.withLocation(ctx, oid, tid, func(at location, _ int64, checksum []byte) error {
		hash := sha256.New()
		if err := s.fetch(ctx, at, hash); err != nil {
			return err
		}
		sum = hash.Sum(nil)
		if !bytes.Equal(sum, checksum) {
			return ErrDamaged
		}
		return nil
	})
	return sum, err
}

// A key is recorded before its upload and forgotten after its deletion, so one that is
// unknown once it has been listed is a stray, or has just been deleted.
const unknownKeysSQL = `
SELECT ARRAY(SELECT k FROM unnest($1::text[]) AS k WHERE (SELECT true FROM pgjsonb_blob_content WHERE key = k) IS NULL)`

// Strays calls found with each object under the prefix that the database does not know.
func (s *Store) Strays(ctx context.Context, found func(key string)) error {
	if s.Bucket == nil {
		return nil
	}
	return s.Bucket.List(ctx, s.Prefix+"blobs/", func(keys []string) error {
		if err := s.db.QueryRow(ctx, unknownKeysSQL, keys).Scan(&keys); err != nil {
			return fmt.Errorf("look up the bucket's keys: %w", err)
		}
		for _, key := range keys {
			exists, err := s.Bucket.Exists(ctx, key)
			if err != nil {
				return err
			}
			if exists {
				found(key)
			}
		}
		return nil
	})
}
