package storage_test

import (
	"context"
	"errors"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"pgjsonb-storaged/internal/zodb"
	"pgjsonb-storaged/schema"
	"pgjsonb-storaged/storage"
	"pgjsonb-storaged/tests/pgtest/storagetest"
)

const waitersSQL = `
SELECT count(*) FROM pg_locks WHERE locktype = 'advisory' AND NOT granted
  AND database = (SELECT oid FROM pg_database WHERE datname = current_database())`

func length(n byte) []byte {
	return []byte("\x80\x03cBTrees.Length\nLength\nq\x00.\x80\x03K" + string([]byte{n}) + ".")
}

func TestVote_SeesTheCommitThatItWaitedFor(t *testing.T) {
	t.Parallel()
	db := storagetest.New(t, schema.Free)
	db.Do(`DO $$ BEGIN EXECUTE format('ALTER DATABASE %I SET default_transaction_isolation = serializable', current_database()); END $$`)
	one, other := db.Open(), db.Open()
	base := one.Put(1, 0, record("base"))
	first, second := one.Transaction(), other.Transaction()
	require.NoError(t, first.Store(1, base, record("first")))
	require.NoError(t, second.Store(1, base, record("second")))
	_, err := first.Vote(t.Context())
	require.NoError(t, err)

	voted := make(chan storage.Vote)
	go func() {
		vote, err := second.Vote(t.Context())
		assert.NoError(t, err)
		voted <- vote
	}()
	require.Eventually(t, func() bool { return db.Int(waitersSQL) == 1 }, time.Minute, time.Millisecond)
	commit, err := first.Finish(t.Context())
	require.NoError(t, err)

	require.Equal(t, []storage.Conflict{{OID: 1, Committed: commit.TID, Serial: base, Data: record("second")}}, (<-voted).Conflicts)
	require.Equal(t, commit.TID, other.Feed().Last(), "the client must be able to load what it conflicts with")
	require.False(t, second.HoldsLock())
}

func TestVote_KeepsTheLockForAClientThatLostTwiceAndRaisesAtTheNinth(t *testing.T) {
	t.Parallel()
	s := storagetest.New(t, schema.Free).Open()
	base := s.Put(1, 0, record("base"))
	s.Put(1, base, record("newer"))
	txn := s.Transaction()
	require.NoError(t, txn.Store(1, base, record("stale")))
	for round := 1; round < 9; round++ {
		vote, err := txn.Vote(t.Context())
		require.NoError(t, err)
		require.Len(t, vote.Conflicts, 1)
		require.Equal(t, round > 1, txn.HoldsLock())
		require.Zero(t, txn.Voted())
	}
	_, err := txn.Vote(t.Context())
	require.ErrorAs(t, err, new(*zodb.ConflictError))
	require.False(t, txn.HoldsLock())
	_, err = txn.Finish(t.Context())
	require.ErrorIs(t, err, zodb.ErrTransaction)
}

func TestVote_MergesAgainFromWhatTheClientSent(t *testing.T) {
	t.Parallel()
	s := storagetest.New(t, schema.Free).Open()
	counter, thing := s.Put(1, 0, length(10)), s.Put(2, 0, record("base"))
	later, newer := s.Put(1, counter, length(12)), s.Put(2, thing, record("newer"))
	txn := s.Transaction()
	require.NoError(t, txn.Store(1, counter, length(11)))
	require.NoError(t, txn.Store(2, thing, record("stale")))
	vote, err := txn.Vote(t.Context())
	require.NoError(t, err)
	require.Len(t, vote.Conflicts, 1)

	s.Put(1, later, length(20))
	require.NoError(t, txn.Store(2, newer, record("resolved")))
	vote, err = txn.Vote(t.Context())
	require.NoError(t, err)
	require.Equal(t, []zodb.OID{1}, vote.Changed)
	_, err = txn.Finish(t.Context())
	require.NoError(t, err)
	require.Equal(t, length(21), s.Current(1))
}

func TestVote_RefusesWhatNobodyCanResolve(t *testing.T) {
	t.Parallel()
	s := storagetest.New(t, schema.Free).Open()
	old := s.Put(1, 0, record("old"))
	current := s.Put(1, old, record("current"))
	for name, c := range map[string]struct {
		write func(*storage.Transaction) error
		read  bool
	}{
		"stale read":     {func(txn *storage.Transaction) error { return txn.CheckCurrent(1, old) }, true},
		"read of a lost": {func(txn *storage.Transaction) error { return txn.CheckCurrent(9, old) }, true},
		"stale delete":   {func(txn *storage.Transaction) error { return txn.Delete(1, old) }, false},
		"created twice":  {func(txn *storage.Transaction) error { return txn.Store(1, 0, record("again")) }, false},
	} {
		txn := s.Transaction()
		require.NoError(t, c.write(txn))
		_, err := txn.Vote(t.Context())
		conflict, ok := errors.AsType[*zodb.ConflictError](err)
		require.True(t, ok, "%s: %v", name, err)
		require.Equal(t, c.read, conflict.Read, name)
	}
	require.Equal(t, current, s.Feed().Last())
}

func TestVote_TIDsRiseWhenTheClockStepsBack(t *testing.T) {
	t.Parallel()
	db := storagetest.New(t, schema.Free)
	ahead := db.Open(func(c *storage.Config) { c.Now = func() time.Time { return time.Now().AddDate(1, 0, 0) } })
	behind := db.Open(func(c *storage.Config) { c.Now = func() time.Time { return time.Now().AddDate(-1, 0, 0) } })
	first := behind.Put(1, 0, record("a"))
	second := ahead.Put(1, first, record("b"))

	third := behind.Put(1, second, record("c")) // in a partition that this storage did not expect
	require.Greater(t, third, second)
	require.LessOrEqual(t, third, second+1<<14)
}

func TestVote_TakesAGivenTIDOnlyAboveTheLast(t *testing.T) {
	t.Parallel()
	s := storagetest.New(t, schema.Preserving).Open()
	restore := func(tid zodb.TID) *storage.Transaction {
		txn, err := s.Begin(storage.Metadata{TID: tid})
		require.NoError(t, err)
		t.Cleanup(txn.Abort)
		require.NoError(t, txn.Restore(500, record("overwritten"), 0))
		require.NoError(t, txn.Restore(500, record(tid.String()), 0))
		return txn
	}
	for _, tid := range []zodb.TID{1, 2, zodb.MaxTID - 1} {
		require.Equal(t, tid, s.Commit(restore(tid)))
		require.Equal(t, record(tid.String()), s.Current(500))
	}
	_, err := restore(2).Vote(t.Context())
	require.ErrorContains(t, err, "not above the last")

	oids, err := s.NewOIDs(t.Context(), 1)
	require.NoError(t, err)
	require.Equal(t, []zodb.OID{501}, oids)
}

func TestVote_WritesATransactionLargerThanItsMemory(t *testing.T) {
	t.Parallel()
	s := storagetest.New(t, schema.Free).Open()
	large := func(oid zodb.OID) []byte { return record(strings.Repeat(oid.String(), 20_000)) }
	txn := s.Transaction()
	for oid := range zodb.OID(40) {
		require.NoError(t, txn.Store(oid, 0, large(oid)))
	}
	s.Commit(txn)
	for oid := range zodb.OID(40) {
		require.Equal(t, large(oid), s.Current(oid))
	}
}

func TestVote_CancelledWhileWaitingLeavesTheLockUsable(t *testing.T) {
	t.Parallel()
	db := storagetest.New(t, schema.Free)
	one, other := db.Open(), db.Open()
	holder, waiter := one.Transaction(), other.Transaction()
	_, err := holder.Vote(t.Context())
	require.NoError(t, err)
	ctx, cancel := context.WithCancel(t.Context())
	failed := make(chan error)
	go func() {
		_, err := waiter.Vote(ctx)
		failed <- err
	}()
	require.Eventually(t, func() bool { return db.Int(waitersSQL) == 1 }, time.Minute, time.Millisecond)
	cancel()
	require.Error(t, <-failed)
	holder.Abort()

	other.Put(1, 0, record("x"))
	require.EqualValues(t, 1, db.Int(`SELECT count(*) FROM transaction_log`))
}

func TestFinish_FailsOnceAnIdleVoteHasLostTheLock(t *testing.T) {
	t.Parallel()
	db := storagetest.New(t, schema.Free)
	frozen := db.Open(func(c *storage.Config) { c.TransactionTimeout = 2 * time.Second })
	txn := frozen.Transaction()
	require.NoError(t, txn.Store(1, 0, record("frozen")))
	_, err := txn.Vote(t.Context())
	require.NoError(t, err)

	other := db.Open()
	other.Put(1, 0, record("live"))
	_, err = txn.Finish(t.Context())
	require.Error(t, err)
	require.Equal(t, record("live"), other.Current(1))
}

func TestCommit_IsSynchronousWhateverTheDatabaseSays(t *testing.T) {
	t.Parallel()
	db := storagetest.New(t, schema.Free)
	db.Do(`DO $$ BEGIN EXECUTE format('ALTER DATABASE %I SET synchronous_commit = off', current_database()); END $$`)
	db.Do(`ALTER TABLE transaction_log ADD seen text DEFAULT current_setting('synchronous_commit')`)
	db.Open().Put(1, 0, record("x"))
	require.EqualValues(t, 1, db.Int(`SELECT count(*) FROM transaction_log WHERE seen = 'on'`))
}

func TestCommit_LeavesUsersColumnsAlone(t *testing.T) {
	t.Parallel()
	db := storagetest.New(t, schema.Free)
	s := db.Open()
	tid := s.Put(1, 0, record("a"))
	db.Do(`ALTER TABLE object_state ADD note text, ADD size integer GENERATED ALWAYS AS (state_size) STORED`)
	db.Do(`UPDATE object_state SET note = 'mine'`)
	s.Put(1, tid, record("longer"))
	require.EqualValues(t, len(record("longer")), db.Int(`SELECT size FROM object_state WHERE note = 'mine'`))
}

func TestNewOIDs_AreNeverIssuedTwice(t *testing.T) {
	t.Parallel()
	db := storagetest.New(t, schema.Free)
	var (
		issued  sync.Map
		workers sync.WaitGroup
	)
	take := func(s *storagetest.Storage) {
		for range 20 {
			oids, err := s.NewOIDs(t.Context(), 10)
			assert.NoError(t, err)
			for _, oid := range oids {
				_, twice := issued.LoadOrStore(oid, true)
				assert.False(t, twice || oid == 0, strconv.Itoa(int(oid)))
			}
		}
	}
	one, other := db.Open(), db.Open()
	for _, s := range []*storagetest.Storage{one, one, other, other} {
		workers.Go(func() { take(s) })
	}
	workers.Wait()
	take(one)
	db.Do(`UPDATE pgjsonb_oid SET last_oid = 5`) // as a restore would
	take(one)
}
