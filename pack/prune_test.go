package pack_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"pgjsonb-storaged/internal/zodb"
	"pgjsonb-storaged/pack"
	"pgjsonb-storaged/schema"
	"pgjsonb-storaged/tests/pgtest/storagetest"
)

var record = storagetest.Record

func hoursAgo(n float64) time.Time { return time.Now().Add(-time.Duration(n * float64(time.Hour))) }

func prune(t *testing.T, db *storagetest.Database, now time.Time) {
	t.Helper()
	require.NoError(t, (&pack.Pruner{DB: db.DB, Retention: time.Hour}).Prune(t.Context(), now))
}

func tids(t *testing.T, db *storagetest.Database, table string) (found []zodb.TID) {
	t.Helper()
	require.NoError(t, db.QueryRow(t.Context(), `SELECT ARRAY(SELECT tid FROM `+table+` ORDER BY tid)`).Scan(&found))
	return found
}

func TestPrune_KeepsWhatWasCurrentInsideTheWindow(t *testing.T) {
	t.Parallel()
	db := storagetest.New(t, schema.Free)
	s := db.Open()
	untouched := s.PutAt(hoursAgo(10), 2, record("old and current"))
	s.PutAt(hoursAgo(9), 1, record("a"))
	s.PutAt(hoursAgo(6), 1, record("b"))
	kept := s.PutAt(hoursAgo(3), 1, record("c"))
	current := s.PutAt(hoursAgo(0.5), 1, record("d"))

	prune(t, db, time.Now())
	require.Equal(t, []zodb.TID{kept}, tids(t, db, "object_history"))
	require.Equal(t, []zodb.TID{untouched, kept, current}, tids(t, db, "transaction_log"))
	require.EqualValues(t, 1, db.Int(`SELECT count(*) FROM pgjsonb_partition`))
}

func TestPrune_TakesOldBlobsAndEmptyTransactionsButNotTheLastTID(t *testing.T) {
	t.Parallel()
	db := storagetest.New(t, schema.Free)
	s := db.Open()
	s.Commit(s.Transaction())
	current := s.PutBlob(1, s.PutBlob(1, 0, []byte("old")), []byte("new"))
	last := s.Commit(s.Transaction())

	prune(t, db, hoursAgo(-2))
	require.Equal(t, []zodb.TID{current}, tids(t, db, "blob_state"))
	require.Equal(t, []zodb.TID{current, last}, tids(t, db, "transaction_log"))
}

func TestPrune_NeverTouchesAPreservingDatabase(t *testing.T) {
	t.Parallel()
	db := storagetest.New(t, schema.Preserving)
	s := db.Open()
	first := s.PutAt(hoursAgo(9), 1, record("a"))
	s.PutAt(hoursAgo(6), 1, record("b"))
	prune(t, db, time.Now())
	require.Equal(t, []zodb.TID{first}, tids(t, db, "object_history"))
}

func TestPrune_WaitsForAnIteratorUntilItsLeaseExpires(t *testing.T) {
	t.Parallel()
	db := storagetest.New(t, schema.Free)
	s := db.Open()
	first := s.PutAt(hoursAgo(9), 1, record("a"))
	it, err := s.Iterate(t.Context(), 0, zodb.MaxTID)
	require.NoError(t, err)
	defer it.Close()
	s.PutAt(hoursAgo(6), 1, record("b"))

	prune(t, db, time.Now())
	require.Equal(t, []zodb.TID{first}, tids(t, db, "object_history"))
	db.Do(`UPDATE pgjsonb_lease SET expires_at = now()`)
	prune(t, db, time.Now())
	require.Empty(t, tids(t, db, "object_history"))
}

func TestPrune_BesideADumpStopsNoCommitAndFinishesLater(t *testing.T) {
	t.Parallel()
	db := storagetest.New(t, schema.Free)
	s := db.Open()
	for _, age := range []float64{12, 9, 6, 0} {
		s.PutAt(hoursAgo(age), 1, record("x"))
	}
	dump, err := db.Begin(t.Context())
	require.NoError(t, err)
	_, err = dump.Exec(t.Context(), `LOCK TABLE object_history IN ACCESS SHARE MODE`)
	require.NoError(t, err)

	prune(t, db, time.Now())
	prune(t, db, time.Now())
	require.EqualValues(t, 1, db.Int(`SELECT count(*) FROM pgjsonb_partition WHERE detaching`))
	require.Len(t, tids(t, db, "object_history"), 1)
	s.PutAt(hoursAgo(-3), 1, record("in a new partition"))

	require.NoError(t, dump.Rollback(t.Context()))
	prune(t, db, time.Now())
	require.EqualValues(t, 2, db.Int(`SELECT count(*) FROM pgjsonb_partition`))
}
