package pack_test

import (
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"pgjsonb-storaged/internal/pg"
	"pgjsonb-storaged/internal/zodb"
	"pgjsonb-storaged/pack"
	"pgjsonb-storaged/schema"
	"pgjsonb-storaged/tests/pgtest/storagetest"
)

func TestPack_CollectsNothingWithoutARoot(t *testing.T) {
	t.Parallel()
	db := storagetest.New(t, schema.Free)
	s := &site{t: t, db: db, Storage: db.Open()}
	s.PutAt(hoursAgo(9), 1, record("", 2))
	s.PutAt(hoursAgo(8), 2, record(""))

	summary := s.pack(pack.Options{})
	require.Len(t, summary.Notes, 1)
	require.Contains(t, summary.Notes[0], "no root object")
	s.requireObjects([]zodb.OID{1, 2})
}

func TestPack_KeepsWhatAnOpenIteratorNeedsAndSaysSo(t *testing.T) {
	t.Parallel()
	s := newSite(t, schema.Preserving)
	iterator, err := s.Iterate(t.Context(), 0, zodb.MaxTID)
	require.NoError(t, err)
	defer iterator.Close()

	summary := s.pack(pack.Options{})
	require.Len(t, summary.Notes, 1)
	require.Contains(t, summary.Notes[0], "an open iterator")
	require.Zero(t, summary.Revisions)
	s.requireObjects(everything)

	iterator.Close()
	s.pack(pack.Options{})
	s.requireObjects(live)
}

// waitingSQL counts the sessions that wait for a lock of one type.
const waitingSQL = `
SELECT count(*) FROM pg_locks
WHERE locktype = $1 AND NOT granted AND database = (SELECT oid FROM pg_database WHERE datname = current_database())`

// stallUnderTheCommitLock makes the next holder of the commit lock wait for the log,
// until it lets go of the commit lock. It returns what must run beside that session.
func (s *site) stallUnderTheCommitLock() (stall func()) {
	t, ctx := s.t, s.t.Context()
	gate, err := s.db.Begin(ctx)
	require.NoError(t, err)
	blocker, err := s.db.Begin(ctx)
	require.NoError(t, err)
	_, err = gate.Exec(ctx, pg.CommitLockSQL)
	require.NoError(t, err)
	return func() {
		assert.Eventually(t, func() bool { return s.db.Int(waitingSQL, "advisory") > 0 }, time.Minute, 5*time.Millisecond)
		_, err := blocker.Exec(ctx, `LOCK transaction_log; SET LOCAL lock_timeout = '30s'`)
		assert.NoError(t, err)
		assert.NoError(t, gate.Rollback(ctx))
		_, err = blocker.Exec(ctx, pg.CommitLockSQL)
		assert.NoError(t, err)
		assert.NoError(t, blocker.Rollback(ctx))
	}
}

func TestPack_GivesUpTheCommitLockWhenSlowAndMissesNoCommit(t *testing.T) {
	t.Parallel()
	s := newSite(t, schema.Free)
	var stalling sync.WaitGroup
	defer stalling.Wait()
	reviveAndStall := at(pack.Condemning, func() {
		s.Put(0, s.root, record("root", 1, 100))
		stalling.Go(s.stallUnderTheCommitLock())
	})
	tries := 0
	s.pack(pack.Options{Progress: func(phase pack.Phase, percent int64) {
		if phase == pack.Condemning {
			tries++
		}
		reviveAndStall(phase, percent)
	}})
	require.Greater(t, tries, 1)
	s.requireObjects(everything)
}

func TestPacker_RunsOnePackAtATime(t *testing.T) {
	t.Parallel()
	s := newSite(t, schema.Free)
	packer := pack.NewPacker(s.db.DB, pack.Schedule{}, s.db.Log())
	first := packer.Start(time.Now())
	require.ErrorIs(t, <-packer.Start(time.Now()), pack.ErrBusy)

	var running sync.WaitGroup
	running.Go(func() { packer.Run(t.Context()) })
	t.Cleanup(running.Wait)
	require.NoError(t, <-first)
	s.requireObjects(live)
	require.NoError(t, <-packer.Start(time.Now()))
}
