package storage

import (
	"context"
	"errors"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"

	"pgjsonb-storaged/blobs"
	"pgjsonb-storaged/internal/pg"
)

// A vote gives up when it has met the same obstacle so many times.
const (
	maxPartitionMisses = 3
	maxLostUploads     = 2
)

// repeat makes attempts at a vote until one has an answer for the client. Beside the
// obstacles that are listed here, Retry takes care of lost connections and deadlocks.
func (t *Transaction) repeat(ctx context.Context, attempt func(ctx context.Context, inspect bool) (Vote, error)) (vote Vote, err error) {
	s := t.storage
	err = s.db.Retry(ctx, func() (err error) {
		inspect := s.hasAdditions.Load()
		partitionMisses, lostUploads := 0, 0
		for partitionMisses < maxPartitionMisses && lostUploads < maxLostUploads {
			vote, err = attempt(ctx, inspect)
			if err == nil {
				return nil
			}
			t.unlock()
			switch {
			case errors.Is(err, errAdditions):
				inspect = true
			case errors.Is(err, errFeedHeldUp): // without the lock, it can catch up
				if err := s.feed.Sync(ctx); err != nil {
					return err
				}
			case lacksPartition(err):
				s.partitions.forget()
				partitionMisses++
			case errors.Is(err, blobs.ErrUploadLost): // to a failover or a crash
				lostUploads++
			default:
				return err
			}
		}
		return err
	})
	return vote, err
}

// lacksPartition tells a row that no partition takes from one that a user's CHECK
// refuses. The two have the same SQLSTATE.
func lacksPartition(err error) bool {
	failure, ok := errors.AsType[*pgconn.PgError](err)
	return ok && failure.Code == pg.CheckViolation && failure.ConstraintName == "" && strings.HasPrefix(failure.TableName, "object_history")
}
