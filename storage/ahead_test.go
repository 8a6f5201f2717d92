package storage_test

import (
	"testing"

	"github.com/stretchr/testify/require"

	"pgjsonb-storaged/internal/zodb"
	"pgjsonb-storaged/schema"
	"pgjsonb-storaged/storage"
	"pgjsonb-storaged/tests/pgtest/storagetest"
)

const children = 1000

// family stores a root with many children.
func family(t *testing.T) (*storagetest.Database, zodb.TID) {
	db := storagetest.New(t, schema.Free)
	s := db.Open()
	txn := s.Transaction()
	var oids []zodb.OID
	for oid := zodb.OID(1); oid <= children; oid++ {
		oids = append(oids, oid)
		require.NoError(t, txn.Store(oid, 0, record(oid.String())))
	}
	require.NoError(t, txn.Store(0, 0, record("root", oids...)))
	return db, s.Commit(txn)
}

// A reader is a client that keeps what it is sent.
type reader struct {
	ahead storage.ReadAhead
	held  map[zodb.OID]storage.Revision
	trips int
}

func (r *reader) load(t *testing.T, s *storagetest.Storage, oid zodb.OID, before zodb.TID) storage.Revision {
	if _, held := r.held[oid]; !held {
		asked, err := s.LoadBefore(t.Context(), oid, before, s.Feed().Last())
		require.NoError(t, err)
		r.trips, r.held[oid] = r.trips+1, *asked
		for _, revision := range r.ahead.After(t.Context(), s.Storage, asked, before, s.Feed().Last()) {
			r.held[revision.OID] = revision
		}
	}
	return r.held[oid]
}

func TestReadAhead_SparesAWalkItsRoundTripsAndKeepsToItsSnapshot(t *testing.T) {
	t.Parallel()
	db, first := family(t)
	s, r := db.Open(), reader{held: map[zodb.OID]storage.Revision{}}
	second := s.Put(500, first, record("changed"))
	r.load(t, s, 0, second)
	for oid := zodb.OID(1); oid <= children; oid++ {
		revision := r.load(t, s, oid, second)
		require.Equal(t, record(oid.String()), revision.Data)
		require.Equal(t, oid == 500, revision.End == second)
	}
	require.Less(t, r.trips, 20)
}

func TestReadAhead_CostsAClientThatJumpsAboutNoQuery(t *testing.T) {
	t.Parallel()
	db, _ := family(t)
	s, r := db.Open(), reader{held: map[zodb.OID]storage.Revision{}}
	for oid := zodb.OID(0); oid < children; oid += 50 {
		r.load(t, s, oid, zodb.MaxTID)
	}
	require.Len(t, r.held, r.trips)
}
