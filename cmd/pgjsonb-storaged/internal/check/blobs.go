package check

import (
	"context"
	"errors"

	"pgjsonb-storaged/blobs"
	"pgjsonb-storaged/blobs/s3"
	"pgjsonb-storaged/internal/zodb"
)

const (
	blobBytesSQL = `SELECT coalesce(sum(blob_size), 0)::bigint FROM blob_state`
	blobsSQL     = `SELECT zoid, tid, blob_size FROM blob_state ORDER BY zoid, tid`
	unusedSQL    = `
SELECT key FROM pgjsonb_blob_content c
WHERE state = 'used' AND NOT EXISTS (SELECT FROM blob_state WHERE s3_key = c.key) AND NOT EXISTS (SELECT FROM blob_state WHERE chunk_key = c.key)`
)

// blobBytes reads every blob, and looks for bytes that belong to none.
func (c *checker) blobBytes(ctx context.Context) error {
	var (
		zoid, size, done, total int64
		tid                     zodb.TID
		key                     string
	)
	if err := c.tx.QueryRow(ctx, blobBytesSQL).Scan(&total); err != nil {
		return err
	}
	err := c.each(ctx, blobsSQL, nil, []any{&zoid, &tid, &size}, func() error {
		done += size
		defer c.progress("checking blobs", done, total)
		return c.blob(ctx, zoid, tid)
	})
	if err != nil {
		return err
	}
	orphan := func(key string) {
		c.add(Finding{Kind: OrphanedBlob, Detail: "no blob uses the bytes under the key " + key})
	}
	err = c.each(ctx, unusedSQL, nil, []any{&key}, func() error {
		orphan(key)
		return nil
	})
	if err != nil {
		return err
	}
	return c.blobs.Strays(ctx, orphan)
}

func (c *checker) blob(ctx context.Context, zoid int64, tid zodb.TID) error {
	_, err := c.blobs.Verify(ctx, zodb.OID(zoid), tid)
	if _, pruned := errors.AsType[*zodb.KeyError](err); pruned { // since the snapshot
		return nil
	}
	c.Blobs++
	switch {
	case errors.Is(err, s3.ErrNotFound):
		c.found(MissingBlob, true, zoid, tid, "%v", err)
	case errors.Is(err, blobs.ErrDamaged):
		c.found(DamagedBlob, true, zoid, tid, "%v", err)
	default:
		return err
	}
	return nil
}
