package storage_test

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"pgjsonb-storaged/internal/zodb"
	"pgjsonb-storaged/schema"
	"pgjsonb-storaged/storage"
	"pgjsonb-storaged/tests/pgtest/storagetest"
)

func readAll(t *testing.T, it *storage.Iterator) (all []storage.Record, err error) {
	for {
		txn, err := it.Next(t.Context())
		if txn == nil {
			return all, err
		}
		records, err := it.Records(t.Context(), txn.TID)
		require.NoError(t, err)
		for {
			record, err := records.Next(t.Context())
			if err != nil {
				return all, err
			}
			if record == nil {
				break
			}
			all = append(all, *record)
		}
	}
}

func TestIterate_GivesEveryRevisionUpToItsStartInStoredOrder(t *testing.T) {
	t.Parallel()
	db := storagetest.New(t, schema.Preserving)
	s := db.Open()
	txn := s.Transaction()
	var want []storage.Record
	for oid := zodb.OID(300); oid > 0; oid-- {
		require.NoError(t, txn.Store(oid, 0, record(oid.String())))
		want = append(want, storage.Record{OID: oid, Data: record(oid.String())})
	}
	first := s.Commit(txn)
	for i := range want {
		want[i].TID = first
	}
	second := s.Put(1, first, record("second"))
	undone := s.Commit(undoing(t, s, second))
	created := s.Put(999, 0, record("created"))
	want = append(want,
		storage.Record{OID: 1, TID: second, Data: record("second")},
		storage.Record{OID: 1, TID: undone, Data: record(zodb.OID(1).String()), DataTxn: first},
		storage.Record{OID: 999, TID: created, Data: record("created")},
		storage.Record{OID: 999, TID: s.Commit(undoing(t, s, created))},
	)

	it, err := s.Iterate(t.Context(), 0, zodb.MaxTID)
	require.NoError(t, err)
	s.Put(2, first, record("too late"))
	got, err := readAll(t, it)
	require.NoError(t, err)
	require.Equal(t, want, got)

	require.EqualValues(t, 1, db.Int(`SELECT count(*) FROM pgjsonb_lease`))
	it.Close()
	require.Zero(t, db.Int(`SELECT count(*) FROM pgjsonb_lease`))
}

func TestIterate_FailsRatherThanMissAnObject(t *testing.T) {
	t.Parallel()
	db := storagetest.New(t, schema.Free)
	s := db.Open()
	s.Put(1, 0, record("early"))
	late := s.Put(2, 0, record("late"))
	it, err := s.Iterate(t.Context(), 0, zodb.MaxTID)
	require.NoError(t, err)
	defer it.Close()
	_, err = it.Next(t.Context())
	require.NoError(t, err)

	// What pruning does once the lease has expired.
	db.Do(`UPDATE pgjsonb_database SET pack_tid = $1`, s.Put(2, late, record("changed")))
	db.Do(`DELETE FROM object_history`)

	_, err = readAll(t, it)
	require.ErrorIs(t, err, storage.ErrLeaseLost)
}

func TestIterate_CutsPagesOfLargeRecordsWithoutLosingOne(t *testing.T) {
	t.Parallel()
	s := storagetest.New(t, schema.Free).Open()
	txn := s.Transaction()
	for oid := range zodb.OID(7) {
		require.NoError(t, txn.Store(oid, 0, record(strings.Repeat("x", 1<<20))))
	}
	s.Commit(txn)
	it, err := s.Iterate(t.Context(), 0, zodb.MaxTID)
	require.NoError(t, err)
	defer it.Close()
	got, err := readAll(t, it)
	require.NoError(t, err)
	require.Equal(t, 7, len(got))
}
