package schema_test

import (
	"context"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"pgjsonb-storaged/internal/pg"
	"pgjsonb-storaged/internal/zodb"
	"pgjsonb-storaged/schema"
	"pgjsonb-storaged/tests/pgtest"
	"pgjsonb-storaged/tests/pgtest/storagetest"
)

func empty(t *testing.T) *pg.DB {
	db, err := pg.Open(t.Context(), pgtest.DSN(t))
	require.NoError(t, err)
	t.Cleanup(db.Close)
	return db
}

func TestPrepare_ManyAtOnceCreateOneSchema(t *testing.T) {
	t.Parallel()
	db := empty(t)
	var starts sync.WaitGroup
	for range 6 {
		starts.Go(func() {
			mode, err := schema.Prepare(t.Context(), db, schema.Options{Create: true})
			assert.NoError(t, err)
			assert.Equal(t, schema.Free, mode)
		})
	}
	starts.Wait()
}

func TestPrepare_CreatesNothingUnlessAllowed(t *testing.T) {
	t.Parallel()
	_, err := schema.Prepare(t.Context(), empty(t), schema.Options{})
	require.ErrorContains(t, err, "holds no storage yet")
}

func TestPrepare_KeepsTheModeAndADroppedIndex(t *testing.T) {
	t.Parallel()
	db := storagetest.New(t, schema.Preserving)
	db.Do(`DROP INDEX object_state_state_idx`)

	mode, err := schema.Prepare(t.Context(), db.DB, schema.Options{Create: true})
	require.NoError(t, err)
	require.Equal(t, schema.Preserving, mode)
	require.Zero(t, db.Int(`SELECT count(*) FROM pg_class WHERE relname = 'object_state_state_idx'`))

	_, err = schema.Prepare(t.Context(), db.DB, schema.Options{Mode: schema.Free, Create: true})
	require.ErrorContains(t, err, `"preserving"`)
}

func TestCover_LeavesNoGapAndWaitsForNoReader(t *testing.T) {
	t.Parallel()
	db := storagetest.New(t, schema.Free)
	now := time.Now()
	db.Do(`SELECT pgjsonb_cover($1)`, zodb.TIDAt(now))
	reader, err := db.Begin(t.Context())
	require.NoError(t, err)
	defer func() { require.NoError(t, reader.Rollback(context.Background())) }()
	_, err = reader.Exec(t.Context(), `LOCK TABLE object_history IN ACCESS SHARE MODE`) // as pg_dump does
	require.NoError(t, err)

	for _, tid := range []zodb.TID{1, zodb.TIDAt(now.Add(2 * time.Hour)), zodb.TIDAt(now.AddDate(3, 0, 0)), zodb.MaxTID - 1} {
		require.EqualValues(t, 1, db.Int(`SELECT count(*) FROM pgjsonb_cover($1) WHERE low <= $1 AND $1 < high`, tid))
	}
	require.EqualValues(t, 4, db.Int(`SELECT count(*) FROM pgjsonb_partition WHERE attached`))
	require.EqualValues(t, zodb.MaxTID, db.Int(`SELECT sum(until_tid - from_tid)::bigint FROM pgjsonb_partition`))
}

func TestCover_KeepsPartitionsBesideTheirParent(t *testing.T) {
	t.Parallel()
	db := storagetest.New(t, schema.Preserving)
	db.Do(`CREATE SCHEMA AUTHORIZATION CURRENT_USER`) // now first on the search path
	db.Do(`SELECT pgjsonb_cover(5)`)
	require.EqualValues(t, 1, db.Int(`SELECT count(*) FROM pgjsonb_partition WHERE attached`))
}
