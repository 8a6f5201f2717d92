package storage_test

import (
	"math"
	"strconv"
	"testing"

	"github.com/stretchr/testify/require"

	"pgjsonb-storaged/internal/pg"
	"pgjsonb-storaged/internal/zodb"
	"pgjsonb-storaged/schema"
	"pgjsonb-storaged/tests/pgtest/storagetest"
)

func TestNewOIDs_SurviveAStoreOfTheHighestOID(t *testing.T) {
	t.Parallel()
	require.Equal(t, strconv.FormatInt(pg.UncountedOIDs, 10), pg.UncountedOIDsSQL)
	s := storagetest.New(t, schema.Free).Open()
	s.Put(math.MaxInt64, 0, record("at the end"))
	s.Put(7, 0, record("near the start"))
	oids, err := s.NewOIDs(t.Context(), 2)
	require.NoError(t, err)
	require.Equal(t, []zodb.OID{8, 9}, oids)
}
