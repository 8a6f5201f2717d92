package storage_test

import (
	"bytes"
	"context"
	"errors"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"pgjsonb-storaged/internal/pg"
	"pgjsonb-storaged/internal/zodb"
	"pgjsonb-storaged/schema"
	"pgjsonb-storaged/storage"
	"pgjsonb-storaged/tests/pgtest/storagetest"
)

func TestReads_DoNotBelieveAServerThatContinuesAnotherHistory(t *testing.T) {
	t.Parallel()
	db := storagetest.New(t, schema.Free)
	tid := db.Open().PutBlob(1, 0, []byte("bytes"))
	s := db.Open()
	// As after a failover that lost the commit, and a later commit on the new primary.
	db.Do(`UPDATE transaction_log SET tid = tid + 1`)
	defer db.Do(`UPDATE transaction_log SET tid = tid - 1`)

	reads := map[string]func(context.Context) error{
		"load": func(ctx context.Context) error {
			_, err := s.LoadBefore(ctx, 1, zodb.MaxTID, tid)
			return err
		},
		"search": func(ctx context.Context) error {
			_, err := s.Search(ctx, storage.Search{}, tid+1)
			return err
		},
		"blob": func(ctx context.Context) error {
			_, err := s.Blobs.Open(ctx, 2, tid)
			return err
		},
	}
	for name, read := range reads {
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		err := read(ctx)
		cancel()
		require.True(t, errors.Is(err, pg.ErrBehind) || err != nil && errors.Is(ctx.Err(), context.DeadlineExceeded), "%s: %v", name, err)
	}
}

func TestVote_UploadsLostChunksAgain(t *testing.T) {
	t.Parallel()
	for _, lost := range []string{"pgjsonb_blob_chunk", "pgjsonb_blob_chunk WHERE n = 2", "pgjsonb_blob_content"} {
		db := storagetest.New(t, schema.Free)
		s, data := db.Open(), bytes.Repeat([]byte("12345"), 1<<20)
		txn := s.Transaction()
		s.AddBlob(txn, 1, 0, data)
		require.NoError(t, s.AddBlob(txn, 2, 0, data[1:]).Stage(t.Context()))
		db.Do("DELETE FROM " + lost)
		tid := s.Commit(txn)

		for oid, want := range map[zodb.OID][]byte{1: data, 2: data[1:]} {
			blob, err := s.Blobs.Open(t.Context(), oid, tid) // which verifies the checksum
			require.NoError(t, err, lost)
			require.EqualValues(t, len(want), blob.Size())
			require.NoError(t, blob.Close())
		}
	}
}
