package blobs_test

import (
	"crypto/sha256"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"pgjsonb-storaged/blobs"
	"pgjsonb-storaged/tests/pgtest/storagetest"
)

func TestVerify_ReadsPastTheCache(t *testing.T) {
	t.Parallel()
	s := newSite(t, 0)
	data := random(100)
	tid := s.PutBlob(1, 0, data)
	cached, err := s.Blobs.Open(t.Context(), 1, tid)
	require.NoError(t, err)
	require.NoError(t, cached.Close())
	sum, err := s.Blobs.Verify(t.Context(), 1, tid)
	require.NoError(t, err)
	require.Equal(t, sha256.Sum256(data), [sha256.Size]byte(sum))

	var key string
	require.NoError(t, s.db.QueryRow(t.Context(), `SELECT s3_key FROM blob_state`).Scan(&key))
	s.putObject(key, strings.Repeat("x", len(data)))
	_, err = s.Blobs.Verify(t.Context(), 1, tid)
	require.ErrorIs(t, err, blobs.ErrDamaged)
}

func (s *site) putObject(key, content string) {
	_, err := s.backend.PutObject("bucket", key, map[string]string{}, strings.NewReader(content), int64(len(content)), nil)
	require.NoError(s.t, err)
}

func TestStrays_AreTheUnknownKeysOfItsOwnPrefix(t *testing.T) {
	t.Parallel()
	s := newSite(t, 0)
	s.PutBlob(1, 0, random(100))
	s.putObject("site/blobs/stray", "x")
	s.putObject("other/blobs/theirs", "x")

	var strays []string
	require.NoError(t, s.Blobs.Strays(t.Context(), func(key string) { strays = append(strays, key) }))
	require.Equal(t, []string{"site/blobs/stray"}, strays)
}

func TestMove_LeavesADamagedBlobAndMovesTheOthers(t *testing.T) {
	t.Parallel()
	s := newSite(t, blobs.Never)
	s.PutBlob(1, 0, random(100))
	tid := s.PutBlob(2, 0, random(200))
	s.db.Do(`UPDATE blob_state SET data = set_byte(data, 0, get_byte(data, 0) # 1) WHERE zoid = 1`)

	s.config.Threshold = 0
	store := s.db.Blobs(s.config)
	require.ErrorContains(t, store.Move(t.Context(), func(blobs.Amount) {}), "1 blobs are damaged or missing")
	left, err := store.PlanMove(t.Context())
	require.NoError(t, err)
	require.Equal(t, blobs.MovePlan{ToS3: blobs.Amount{Blobs: 1, Bytes: 100}}, left)
	require.Equal(t, 1, s.objects())
	s.requireBlob(random(200), 2, tid)
}

func TestBatch_CommitsNoPartOfABlob(t *testing.T) {
	t.Parallel()
	s := newSite(t, blobs.Never)
	txn := s.Transaction()
	require.NoError(t, txn.Store(1, 0, storagetest.Record("blob")))
	batch, err := txn.Blobs()
	require.NoError(t, err)
	_, err = batch.Write([]byte("no start"))
	require.ErrorContains(t, err, "before its start")
	require.ErrorContains(t, batch.End(1), "before its start")

	batch.Start()
	_, err = batch.Write([]byte("no end"))
	require.NoError(t, err)
	_, err = txn.Vote(t.Context())
	require.ErrorContains(t, err, "never ended")
}
