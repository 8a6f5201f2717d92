package storage_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"pgjsonb-storaged/internal/pg"
	"pgjsonb-storaged/schema"
	"pgjsonb-storaged/storage"
	"pgjsonb-storaged/tests/pgtest/storagetest"
)

func TestVote_TakesTheLockFromADaemonFrozenInMidStatement(t *testing.T) {
	t.Parallel()
	db := storagetest.New(t, schema.Free)
	db.Do(`DO $$ BEGIN EXECUTE format('ALTER DATABASE %I SET lock_timeout = 1', current_database()); END $$`)
	frozen, err := db.Connect(t.Context())
	require.NoError(t, err)
	defer pg.Close(frozen)
	pipeline := frozen.PgConn().StartPipeline(t.Context()) // never given its Sync
	pipeline.SendQueryParams(`SELECT pg_advisory_xact_lock(0)`, nil, nil, nil, nil)
	require.NoError(t, pipeline.Flush())
	require.Eventually(t, func() bool {
		return db.Int(`SELECT count(*) FROM pg_locks WHERE locktype = 'advisory' AND pid = $1`, frozen.PgConn().PID()) == 1
	}, time.Minute, time.Millisecond)

	s := db.Open(func(c *storage.Config) { c.TransactionTimeout = 2 * time.Second }).Start()
	s.Put(1, 0, record("written"))
	require.Equal(t, record("written"), s.Current(1))
}
