package pack_test

import (
	"context"
	"log/slog"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/require"

	"pgjsonb-storaged/pack"
	"pgjsonb-storaged/schema"
	"pgjsonb-storaged/tests/pgtest/storagetest"
)

var copiedAges = []float64{12, 9, 6, 0}

func copyInto(s *storagetest.Storage) {
	for _, age := range copiedAges {
		s.PutAt(hoursAgo(age), 1, record("x"))
	}
}

// openReader returns a transaction that has read a table, and so keeps a lock on it.
func openReader(t *testing.T, db *storagetest.Database, table string) pgx.Tx {
	reader, err := db.Begin(t.Context())
	require.NoError(t, err)
	t.Cleanup(func() { _ = reader.Rollback(context.Background()) })
	_, err = reader.Exec(t.Context(), `SELECT count(*) FROM `+table)
	require.NoError(t, err)
	return reader
}

func withPendingDetach(t *testing.T) (*storagetest.Database, *storagetest.Storage) {
	db := storagetest.New(t, schema.Free)
	s := db.Open()
	copyInto(s)
	reader := openReader(t, db, "object_history")
	prune(t, db, time.Now())
	require.NoError(t, reader.Rollback(t.Context()))
	require.EqualValues(t, 1, db.Int(`SELECT count(*) FROM pgjsonb_partition WHERE detaching`))
	return db, s
}

func TestClear_LeavesNoPendingDetachInTheWayOfACopy(t *testing.T) {
	t.Parallel()
	db, s := withPendingDetach(t)
	require.NoError(t, pack.NewPacker(db.DB, pack.Schedule{}, db.Log()).Clear(t.Context()))

	require.NoError(t, s.Feed().Sync(t.Context()))
	s.PutAt(hoursAgo(12.001), 1, record("superseded in the oldest partition"))
	copyInto(s)
	require.Len(t, tids(t, db, "object_history"), len(copiedAges))
}

func TestPrune_FinishesADetachThatAnOlderClearLeftPending(t *testing.T) {
	t.Parallel()
	db, _ := withPendingDetach(t)
	db.Do(`TRUNCATE object_state, object_history, transaction_log, pgjsonb_thinned; UPDATE pgjsonb_database SET pack_tid = 0`)

	prune(t, db, time.Now())
	require.Zero(t, db.Int(`SELECT count(*) FROM pgjsonb_partition WHERE detaching`))
}

type logLines chan string

func (l logLines) Write(line []byte) (int, error) {
	l <- string(line)
	return len(line), nil
}

func TestClear_LetsCommitsPassWhileItWaitsForAReader(t *testing.T) {
	t.Parallel()
	for _, table := range []string{"object_state", "object_history", "transaction_log"} {
		t.Run(table, func(t *testing.T) {
			t.Parallel()
			db := storagetest.New(t, schema.Free)
			s := db.Open()
			first := s.Put(1, 0, record("before"))
			reader := openReader(t, db, table)
			var pid string
			require.NoError(t, reader.QueryRow(t.Context(), `SELECT pg_backend_pid()::text`).Scan(&pid))

			logged, cleared := make(logLines, 1), make(chan error, 1)
			packer := pack.NewPacker(db.DB, pack.Schedule{}, slog.New(slog.NewTextHandler(logged, nil)))
			go func() { cleared <- packer.Clear(t.Context()) }()
			select {
			case line := <-logged:
				require.Contains(t, line, "pid "+pid+" ")
			case err := <-cleared:
				require.Fail(t, "the clear did not wait", "%v", err)
			}
			s.Put(1, first, record("meanwhile"))

			require.NoError(t, reader.Rollback(t.Context()))
			require.NoError(t, <-cleared)
			require.Empty(t, tids(t, db, "transaction_log"))
		})
	}
}

func TestClear_NamesTheTableWhoseForeignKeyIsInItsWay(t *testing.T) {
	t.Parallel()
	db := storagetest.New(t, schema.Free)
	db.Open().Put(1, 0, record("x"))
	db.Do(`CREATE TABLE ratings (zoid bigint CONSTRAINT rated REFERENCES object_state ON DELETE CASCADE)`)
	packer := pack.NewPacker(db.DB, pack.Schedule{}, db.Log())

	require.ErrorContains(t, packer.Clear(t.Context()), `"ratings"`)
	require.Len(t, tids(t, db, "transaction_log"), 1)

	db.Do(`ALTER TABLE ratings DROP CONSTRAINT rated`)
	require.NoError(t, packer.Clear(t.Context()))
}
