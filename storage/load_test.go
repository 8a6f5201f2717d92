package storage_test

import (
	"context"
	"errors"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"pgjsonb-storaged/internal/pg"
	"pgjsonb-storaged/internal/zodb"
	"pgjsonb-storaged/schema"
	"pgjsonb-storaged/storage"
	"pgjsonb-storaged/tests/pgtest/storagetest"
)

var record = storagetest.Record

func TestLoadBefore_IsTrueAsOfTheAnnouncedTID(t *testing.T) {
	t.Parallel()
	db := storagetest.New(t, schema.Free)
	s := db.Open()
	first := s.Put(1, 0, record("first"))
	second := s.Put(1, first, record("second"))
	uncached := db.Open(func(c *storage.Config) { c.CacheSize = 0 })

	for name, c := range map[string]struct {
		before, asOf zodb.TID
		want         *storage.Revision
	}{
		"current":             {zodb.MaxTID, second, &storage.Revision{Data: record("second"), TID: second}},
		"beyond BIGINT":       {1<<64 - 1, second, &storage.Revision{Data: record("second"), TID: second}},
		"superseded":          {second, second, &storage.Revision{Data: record("first"), TID: first, End: second}},
		"end not announced":   {zodb.MaxTID, first, &storage.Revision{Data: record("first"), TID: first}},
		"before the creation": {first, second, nil},
	} {
		for _, from := range []*storagetest.Storage{s, uncached} {
			got, err := from.LoadBefore(t.Context(), 1, c.before, c.asOf)
			require.NoError(t, err, name)
			if got != nil {
				got = &storage.Revision{Data: got.Data, TID: got.TID, End: got.End}
			}
			require.Equal(t, c.want, got, name)
		}
	}
	_, err := s.LoadBefore(t.Context(), 2, zodb.MaxTID, second)
	require.Equal(t, &zodb.KeyError{OID: 2}, err)
}

func TestLoadBefore_NeverTakesAnOlderRevisionForAPrunedOne(t *testing.T) {
	t.Parallel()
	db := storagetest.New(t, schema.Free)
	s := db.Open()
	first := s.Put(1, 0, record("first"))
	second := s.Put(1, first, record("second"))
	third := s.Put(1, second, record("third"))
	db.Do(`UPDATE pgjsonb_database SET pack_tid = $1`, third)
	db.Do(`DELETE FROM object_history WHERE tid = $1`, second)
	require.NoError(t, s.Feed().Sync(t.Context()))

	got, err := s.LoadBefore(t.Context(), 1, third, third)
	require.NoError(t, err)
	require.Nil(t, got)
	_, err = s.LoadSerial(t.Context(), 1, second)
	require.Equal(t, &zodb.KeyError{OID: 1}, err)
}

func TestLoad_DoesNotBelieveAServerThatIsBehind(t *testing.T) {
	t.Parallel()
	db := storagetest.New(t, schema.Free)
	writer := db.Open()
	tid := writer.Put(1, writer.Put(1, 0, record("first")), record("second"))
	s := db.Open()
	db.Do(`CREATE TABLE unreplayed AS SELECT * FROM transaction_log WHERE tid = ` + strconv.FormatUint(uint64(tid), 10))
	db.Do(`DELETE FROM transaction_log WHERE tid = $1`, tid)

	for _, oid := range []zodb.OID{1, 2} {
		ctx, cancel := context.WithTimeout(t.Context(), 100*time.Millisecond)
		_, err := s.LoadBefore(ctx, oid, zodb.MaxTID, tid)
		cancel()
		require.True(t, errors.Is(err, pg.ErrBehind) || errors.Is(ctx.Err(), context.DeadlineExceeded), "%v", err)
	}
	found, err := s.LoadMany(t.Context(), []zodb.OID{1}, zodb.MaxTID, tid, 1<<20)
	require.NoError(t, err)
	require.Empty(t, found)

	db.Do(`INSERT INTO transaction_log SELECT * FROM unreplayed`)
	require.Equal(t, record("second"), s.Current(1))
}

func TestSync_NeedsNoConnectionFromThePool(t *testing.T) {
	t.Parallel()
	db := storagetest.New(t, schema.Free)
	s, tid := db.Open(), db.Open().Put(1, 0, record("x"))
	for range db.Config().MaxConns {
		conn, err := db.Acquire(t.Context())
		require.NoError(t, err)
		defer conn.Release()
	}
	require.NoError(t, s.Feed().Sync(t.Context()))
	require.Equal(t, tid, s.Feed().Last())
}

func TestLoad_SurvivesTheEndOfEveryPooledSession(t *testing.T) {
	t.Parallel()
	db := storagetest.New(t, schema.Free)
	s := db.Open()
	tid := s.Put(1, 0, record("kept"))
	db.Do(`SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity WHERE datname = current_database() AND pid <> pg_backend_pid()`)

	require.Equal(t, record("kept"), s.Current(1))
	s.Put(1, tid, record("written"))
}

func TestCurrentFrom_WalksInUnsignedOrderAndSkipsTheDeleted(t *testing.T) {
	t.Parallel()
	s := storagetest.New(t, schema.Preserving).Open()
	want := []zodb.OID{0, 7, 1 << 63, 1<<64 - 1}
	for _, oid := range want {
		s.Put(oid, 0, record("x"))
	}
	txn := s.Transaction()
	require.NoError(t, txn.Delete(3, s.Put(3, 0, record("x"))))
	s.Commit(txn)

	var got []zodb.OID
	for step := (&storage.Step{More: true}); step.More; {
		var err error
		step, err = s.CurrentFrom(t.Context(), step.Next)
		require.NoError(t, err)
		got = append(got, step.OID)
	}
	require.Equal(t, want, got)
}

func TestHistory_KeepsMetadataThatTextCannotHold(t *testing.T) {
	t.Parallel()
	db := storagetest.New(t, schema.Preserving)
	s := db.Open()
	metadata := storage.Metadata{Status: ' ', User: []byte("Andr\xe9"), Description: []byte("a\x00b"), Extension: []byte{}}
	txn, err := s.Begin(metadata)
	require.NoError(t, err)
	require.NoError(t, txn.Store(1, 0, record("x")))
	metadata.TID = s.Commit(txn)

	history, err := s.History(t.Context(), 1, 5, metadata.TID)
	require.NoError(t, err)
	require.Equal(t, []storage.LogEntry{{Metadata: metadata, Size: int64(len(record("x")))}}, history)
	require.EqualValues(t, 1, db.Int(`SELECT count(*) FROM transaction_log WHERE username LIKE 'Andr_'`))
}
