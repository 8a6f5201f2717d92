package storage

import (
	"context"
	"errors"

	"pgjsonb-storaged/blobs"
)

// withBlobsStaged uploads the large blobs, which is slow and so comes before the lock, and then
// attempts the vote. If the database has lost an upload in between, it does both once more.
func (t *Transaction) withBlobsStaged(ctx context.Context, attempt func(context.Context) (Vote, error)) (vote Vote, err error) {
	for range 2 {
		if err := t.blobs.Stage(ctx); err != nil {
			return Vote{}, err
		}
		vote, err = attempt(ctx)
		if !errors.Is(err, blobs.ErrUploadLost) {
			break
		}
	}
	return vote, err
}
