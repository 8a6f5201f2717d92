package blobs

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"sync"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"golang.org/x/sync/errgroup"

	"pgjsonb-storaged/internal/pg"
	"pgjsonb-storaged/internal/zodb"
)

const (
	parallelUploads = 4

	// An upload that has not been renewed for leaseTerm is abandoned.
	leaseTerm    = 20 * time.Second
	leaseRenewal = 2 * time.Second
)

// An upload is a blob on its way into the store.
type upload struct {
	oid      zodb.OID
	body     *io.SectionReader
	checksum []byte

	key    string
	inS3   bool
	staged bool // its bytes are under key; if not, they go in the row
}

// markUsedSQL also checks the size of the chunks. A crash or a failover may have lost
// them and kept their key.
const markUsedSQL = `
UPDATE pgjsonb_blob_content SET state = 'used'
WHERE key = $1 AND state = 'uploading'
  AND (in_s3 OR $2 = (SELECT coalesce(sum(octet_length(data)), 0) FROM pgjsonb_blob_chunk WHERE key = $1))`

// ErrUploadLost means that the database no longer has a blob that was staged. The batch's
// next Stage uploads its blobs again.
var ErrUploadLost = errors.New("the database does not hold all of the upload: it was lost in a failover or a crash, " +
	"taken for abandoned while the daemon was held up, or changed by a trigger on pgjsonb_blob_chunk")

// markUsed returns the upload's location, and queues the statement that keeps cleanup away
// from it. Unless that statement's transaction commits, nothing changes.
func (u *upload) markUsed(batch *pgx.Batch) (location, error) {
	if !u.staged {
		data := make([]byte, u.body.Size())
		_, err := io.ReadFull(io.NewSectionReader(u.body, 0, u.body.Size()), data)
		return location{data: data}, err
	}
	batch.Queue(markUsedSQL, u.key, u.body.Size()).Exec(func(tag pgconn.CommandTag) error {
		if tag.RowsAffected() == 0 {
			return fmt.Errorf("blob %s: %w", u.oid, ErrUploadLost)
		}
		return nil
	})
	if u.inS3 {
		return location{s3Key: u.key}, nil
	}
	return location{chunkKey: u.key}, nil
}

// A lease stages uploads, and keeps cleanup away from them until it ends.
type lease struct {
	store    *Store
	stops    []context.CancelFunc
	renewing sync.WaitGroup
}

const (
	// On a retry this updates the rows. PostgreSQL waits for the standby only after a write.
	recordKeysSQL = `
INSERT INTO pgjsonb_blob_content (key, in_s3, state)
SELECT key, in_s3, 'uploading' FROM unnest($1::text[], $2::boolean[]) AS new (key, in_s3)
ON CONFLICT (key) DO UPDATE SET since = now()`
	// A vote that holds a row needs no renewal of it, and must not be waited for.
	renewKeysSQL = `
UPDATE pgjsonb_blob_content SET since = now()
WHERE key = ANY (ARRAY(SELECT key FROM pgjsonb_blob_content WHERE key = ANY($1) AND state = 'uploading' FOR NO KEY UPDATE SKIP LOCKED))`
	// A slow upload may finish after cleanup has taken it for abandoned and deleted its key.
	// This puts the key back, so that cleanup can find the bytes.
	restoreKeysSQL = `
INSERT INTO pgjsonb_blob_content (key, in_s3, state)
SELECT key, in_s3, 'released' FROM unnest($1::text[], $2::boolean[]) AS new (key, in_s3)
ON CONFLICT DO NOTHING`
)

// stage records new keys, durably, and only then uploads under them.
func (l *lease) stage(ctx context.Context, uploads []*upload) error {
	if len(uploads) == 0 {
		return nil
	}
	s := l.store
	keys, inS3 := make([]string, len(uploads)), make([]bool, len(uploads))
	for i, u := range uploads {
		u.key, u.inS3 = rand.Text(), u.body.Size() >= s.Threshold
		if u.inS3 {
			u.key = fmt.Sprintf("%sblobs/%016x/%s.blob", s.Prefix, uint64(u.oid), u.key)
		}
		keys[i], inS3[i] = u.key, u.inS3
	}
	if err := s.durably(ctx, recordKeysSQL, keys, inS3); err != nil {
		return fmt.Errorf("record the keys of blobs: %w", err)
	}
	l.keepRenewing(ctx, keys)

	group, groupCtx := errgroup.WithContext(ctx)
	group.SetLimit(parallelUploads)
	for _, u := range uploads {
		group.Go(func() error { return s.put(groupCtx, u) })
	}
	err := group.Wait()
	if failure := s.durably(ctx, restoreKeysSQL, keys, inS3); err == nil {
		err = failure
	}
	return err
}

func (s *Store) put(ctx context.Context, u *upload) (err error) {
	body := io.NewSectionReader(u.body, 0, u.body.Size())
	switch {
	case ctx.Err() != nil:
		err = ctx.Err()
	case u.inS3:
		err = s.Bucket.Put(ctx, u.key, body)
	default:
		err = s.writeChunks(ctx, u.key, body)
	}
	if err != nil {
		return fmt.Errorf("store blob %s: %w", u.oid, err)
	}
	u.staged = true
	return nil
}

// durably runs a statement that is safe to repeat.
func (s *Store) durably(ctx context.Context, sql string, args ...any) error {
	return s.db.Retry(ctx, func() error {
		batch := pg.Durable()
		batch.Queue(sql, args...)
		return s.db.SendDurable(ctx, batch)
	})
}

func (l *lease) keepRenewing(ctx context.Context, keys []string) {
	ctx, stop := context.WithCancel(context.WithoutCancel(ctx))
	l.stops = append(l.stops, stop)
	l.renewing.Go(func() {
		for {
			select {
			case <-ctx.Done():
				return
			case <-time.After(leaseRenewal):
				_ = pg.ExecLocal(ctx, l.store.db, renewKeysSQL, keys) // if the lease runs out, markUsed says so
			}
		}
	})
}

func (l *lease) end() {
	for _, stop := range l.stops {
		stop()
	}
	l.renewing.Wait()
}
