package blobs_test

import (
	"bytes"
	"testing"

	"github.com/stretchr/testify/require"

	"pgjsonb-storaged/blobs"
	"pgjsonb-storaged/internal/zodb"
)

type backEnd struct {
	column    string // of blob_state, that is set
	threshold int64
	size      int // of a blob that lands there
	outside   int // 1 unless the bytes are in the row
}

var backEnds = map[string]backEnd{
	"row":    {"data", blobs.Never, 1000, 0},
	"chunks": {"chunk_key", blobs.Never, 4<<20 + 1, 1},
	"s3":     {"s3_key", 0, 1000, 1},
}

// The contract that every back end keeps.
var contract = map[string]func(*testing.T, *site, backEnd){
	"GivesBackEachRevision": func(t *testing.T, s *site, b backEnd) {
		first := s.PutBlob(1, 0, random(b.size))
		second := s.PutBlob(1, first, random(b.size+1))
		s.cleanUpAnHourLater()
		s.requireBlob(random(b.size), 1, first)
		s.requireBlob(random(b.size+1), 1, second)
		require.EqualValues(t, 2, s.db.Int(`SELECT count(`+b.column+`) FROM blob_state`))
		s.requireBlob(nil, 2, s.PutBlob(2, 0, nil))
		_, err := s.read(1, second+1)
		require.Equal(t, &zodb.KeyError{OID: 1}, err)
	},
	"RefusesDamagedBytes": func(t *testing.T, s *site, b backEnd) {
		tid := s.PutBlob(1, 0, random(b.size))
		s.db.Do(`UPDATE blob_state SET data = data || 'x'::bytea`)
		s.db.Do(`DELETE FROM pgjsonb_blob_chunk WHERE n = 2`)
		var key string
		require.NoError(t, s.db.QueryRow(t.Context(), `SELECT coalesce(s3_key, 'none') FROM blob_state`).Scan(&key))
		_, err := s.backend.PutObject("bucket", key, map[string]string{}, bytes.NewReader(make([]byte, b.size)), int64(b.size), nil)
		require.NoError(t, err)

		_, err = s.read(1, tid)
		require.ErrorIs(t, err, blobs.ErrDamaged)
	},
	"KeepsAVotedUploadAndCleansUpAnAbortedOne": func(t *testing.T, s *site, b backEnd) {
		txn := s.Transaction()
		require.NoError(t, s.AddBlob(txn, 1, 0, random(b.size)).Stage(t.Context()))
		require.NoError(t, s.Blobs.Cleanup(t.Context()))
		_, err := txn.Vote(t.Context())
		require.NoError(t, err)
		require.NoError(t, s.Blobs.Cleanup(t.Context()))
		require.Equal(t, b.outside, s.outside())

		txn.Abort()
		s.cleanUpAnHourLater()
		require.Zero(t, s.outside())
		require.Zero(t, s.db.Int(`SELECT count(*) FROM pgjsonb_blob_content`))
	},
	"RepeatsAnUploadThatCleanupTook": func(t *testing.T, s *site, b backEnd) {
		txn := s.Transaction()
		require.NoError(t, s.AddBlob(txn, 1, 0, random(b.size)).Stage(t.Context()))
		for s.outside() > 0 { // a renewal may come in between
			s.cleanUpAnHourLater()
		}
		blob, err := s.Blobs.Open(t.Context(), 1, s.Commit(txn)) // which verifies the checksum
		require.NoError(t, err)
		defer blob.Close()
		require.EqualValues(t, b.size, blob.Size())
		require.Equal(t, b.outside, s.outside())
	},
	"SharesWithUndoUntilTheLastRowGoes": func(t *testing.T, s *site, b backEnd) {
		second := s.PutBlob(1, s.PutBlob(1, 0, random(b.size)), random(b.size+1))
		txn := s.Transaction()
		require.NoError(t, txn.Undo(second))
		undone := s.Commit(txn)
		require.Equal(t, 2*b.outside, s.outside())

		s.db.Do(`DELETE FROM blob_state WHERE tid < $1`, undone)
		s.cleanUpAnHourLater()
		require.Equal(t, b.outside, s.outside())
		s.requireBlob(random(b.size), 1, undone)
		s.db.Do(`DELETE FROM blob_state`)
		s.cleanUpAnHourLater()
		require.Zero(t, s.outside())
	},
	"MovesAwayAndBack": func(t *testing.T, s *site, b backEnd) {
		tid := s.PutBlob(1, 0, random(b.size))
		for _, threshold := range []int64{blobs.Never - b.threshold, b.threshold} {
			s.config.Threshold = threshold
			var moved blobs.Amount
			require.NoError(t, s.db.Blobs(s.config).Move(t.Context(), func(a blobs.Amount) { moved = a }))
			require.Equal(t, blobs.Amount{Blobs: 1, Bytes: int64(b.size)}, moved)
			s.cleanUpAnHourLater()
			s.requireBlob(random(b.size), 1, tid)
		}
		require.EqualValues(t, 1, s.db.Int(`SELECT count(`+b.column+`) FROM blob_state`))
		require.Equal(t, b.outside, s.outside())
	},
}

func TestContract(t *testing.T) {
	t.Parallel()
	for name, b := range backEnds {
		for rule, test := range contract {
			t.Run(name+"/"+rule, func(t *testing.T) {
				t.Parallel()
				test(t, newSite(t, b.threshold), b)
			})
		}
	}
}

func TestStage_LeavesFewBytesForTheCommitLock(t *testing.T) {
	t.Parallel()
	s := newSite(t, blobs.Never)
	txn := s.Transaction()
	for oid := range zodb.OID(7) {
		s.AddBlob(txn, oid, 0, random(3<<20))
	}
	s.requireBlob(random(3<<20), 6, s.Commit(txn))
	require.EqualValues(t, 5, s.db.Int(`SELECT count(data) FROM blob_state`))
}

func TestStage_SendsTheThresholdAndAboveToS3(t *testing.T) {
	t.Parallel()
	s := newSite(t, 100)
	for oid, size := range []int{99, 100, 32<<20 + 1} {
		s.requireBlob(random(size), zodb.OID(oid), s.PutBlob(zodb.OID(oid), 0, random(size)))
	}
	require.EqualValues(t, 2, s.db.Int(`SELECT count(*) FROM blob_state WHERE zoid > 0 AND s3_key ~ '^site/blobs/0{15}[12]/\w+\.blob$'`))
	require.Equal(t, 2, s.objects())
}
