package pack_test

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"pgjsonb-storaged/internal/zodb"
	"pgjsonb-storaged/pack"
	"pgjsonb-storaged/schema"
	"pgjsonb-storaged/storage"
)

// bringBack returns a transaction that links 101 and brings it back, with far. 100 stays garbage.
func (s *site) bringBack() *storage.Transaction {
	txn := s.Transaction()
	require.NoError(s.t, txn.Store(0, s.root, record("root", 1, 101)))
	require.NoError(s.t, txn.Store(101, 0, record("new", far)))
	require.NoError(s.t, txn.Restore(far, record("restored", 2), 0))
	return txn
}

func (s *site) requireBroughtBack() {
	s.t.Helper()
	s.requireObjects([]zodb.OID{far, 0, 1, 2, 101})
	require.Equal(s.t, record("new", far), s.Current(101))
	require.Equal(s.t, record("restored", 2), s.Current(far))
}

func (s *site) requireRefused(txn *storage.Transaction, oid zodb.OID) {
	s.t.Helper()
	defer txn.Abort()
	_, err := txn.Vote(s.t.Context())
	conflict, ok := errors.AsType[*zodb.ConflictError](err)
	require.True(s.t, ok, err)
	require.Equal(s.t, oid, conflict.OID)
	require.Contains(s.t, conflict.Reason, "pack has removed it")
}

// killPack leaves the garbage condemned, and none of it swept.
func (s *site) killPack() {
	ctx, kill := context.WithCancel(s.t.Context())
	_, err := pack.Pack(ctx, s.db.DB, pack.Options{Before: time.Now(), Progress: at(pack.Sweeping, kill)})
	require.ErrorIs(s.t, err, context.Canceled)
	s.requireObjects(everything)
}

// packWhenFree waits until the server has seen the end of a killed pack.
func (s *site) packWhenFree() error {
	for {
		_, err := pack.Pack(s.t.Context(), s.db.DB, pack.Options{Before: time.Now()})
		if !errors.Is(err, pack.ErrBusy) {
			return err
		}
	}
}

func TestPack_KeepsWhatIsBroughtBackWhileItRuns(t *testing.T) {
	t.Parallel()
	for _, phase := range []pack.Phase{pack.Sweeping, pack.Tidying} {
		s := newSite(t, schema.Preserving)
		s.pack(pack.Options{Progress: at(phase, func() { s.Commit(s.bringBack()) })})
		s.requireBroughtBack()
		s.pack(pack.Options{})
		s.requireBroughtBack()
	}
}

func TestPack_KeepsWhatAnObjectThatIsBroughtBackRefersTo(t *testing.T) {
	t.Parallel()
	for _, phase := range []pack.Phase{pack.Pruning, pack.Marking, pack.Extending, pack.Condemning} {
		s := newSite(t, schema.Preserving)
		s.pack(pack.Options{})
		s.root = s.Put(0, s.root, record("root")) // only what comes back leads to 1 and 2
		s.pack(pack.Options{Progress: at(phase, func() { s.Put(100, 0, record("new", 1)) })})
		s.requireObjects([]zodb.OID{0, 1, 2, 100})
	}
}

func TestPack_ASweepThatMeetsAStandingVoteSparesWhatItBringsBack(t *testing.T) {
	t.Parallel()
	s := newSite(t, schema.Preserving)
	s.killPack()
	txn := s.bringBack()
	_, err := txn.Vote(t.Context())
	require.NoError(t, err)

	packed := make(chan error, 1)
	go func() { packed <- s.packWhenFree() }()
	const waitingSQL = `SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() AND wait_event = 'relation'`
	require.Eventually(t, func() bool { return s.db.Int(waitingSQL) > 0 }, time.Minute, time.Millisecond)
	_, err = txn.Finish(t.Context())
	require.NoError(t, err)
	require.NoError(t, <-packed)
	s.requireBroughtBack()
}

func TestPack_ACondemnedBlobGivesWayToTheOneThatIsBroughtBack(t *testing.T) {
	t.Parallel()
	s := newSite(t, schema.Preserving)
	s.PutBlob(102, 0, []byte("old"))
	var tid zodb.TID
	s.pack(pack.Options{Progress: at(pack.Sweeping, func() { tid = s.PutBlob(102, 0, []byte("new")) })})
	require.EqualValues(t, 1, s.db.Int(`SELECT count(*) FROM blob_state`))
	require.EqualValues(t, tid, s.db.Int(`SELECT tid FROM blob_state WHERE data = 'new'`))
}

func TestPack_GarbageThatIsNotBroughtBackStaysClosed(t *testing.T) {
	t.Parallel()
	for _, killed := range []bool{false, true} {
		s := newSite(t, schema.Free)
		serial := zodb.TID(s.db.Int(`SELECT tid FROM object_state WHERE zoid = 100`))
		if killed {
			s.killPack()
		} else {
			s.pack(pack.Options{})
		}

		incomplete := s.bringBack()
		require.NoError(t, incomplete.Restore(far, record("", 100), 0))
		s.requireRefused(incomplete, 100)

		stale := s.bringBack()
		require.NoError(t, stale.Store(100, serial, record("changed")))
		s.requireRefused(stale, 100)

		aborted := s.bringBack()
		_, err := aborted.Vote(t.Context())
		require.NoError(t, err)
		aborted.Abort()

		bare := s.Transaction()
		require.NoError(t, bare.Store(0, s.root, record("root", 101)))
		s.requireRefused(bare, 101)

		require.NoError(t, s.packWhenFree())
		s.requireObjects(live)
	}
}
