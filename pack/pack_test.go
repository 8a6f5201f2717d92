package pack_test

import (
	"context"
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"pgjsonb-storaged/internal/pg"
	"pgjsonb-storaged/internal/zodb"
	"pgjsonb-storaged/pack"
	"pgjsonb-storaged/schema"
	"pgjsonb-storaged/tests/pgtest/storagetest"
)

// A site's root leads to 1 and 2. It let go of the cycle 100 → 101 → far → 100 five hours ago.
type site struct {
	*storagetest.Storage
	t    *testing.T
	db   *storagetest.Database
	root zodb.TID
}

const far = zodb.OID(1<<64 - 1)

var (
	live       = []zodb.OID{0, 1, 2}
	everything = []zodb.OID{far, 0, 1, 2, 100, 101}
)

func newSite(t *testing.T, mode schema.HistoryMode) *site {
	s := &site{t: t, db: storagetest.New(t, mode)}
	s.Storage = s.db.Open()
	s.PutAt(hoursAgo(9), 0, record("root", 1, 100))
	s.PutAt(hoursAgo(8.9), 1, record("", 2, 999))
	s.PutAt(hoursAgo(8.8), 2, record(""))
	s.PutAt(hoursAgo(8.7), 100, record("", 101, 2))
	s.PutAt(hoursAgo(8.6), 101, record("", far))
	s.PutAt(hoursAgo(8.5), far, record("", 100))
	s.root = s.PutAt(hoursAgo(5), 0, record("root", 1))
	return s
}

func (s *site) pack(options pack.Options) pack.Summary {
	s.t.Helper()
	if options.Before.IsZero() {
		options.Before = time.Now()
	}
	summary, err := pack.Pack(s.t.Context(), s.db.DB, options)
	require.NoError(s.t, err)
	return summary
}

func (s *site) requireObjects(want []zodb.OID) {
	s.t.Helper()
	var zoids []int64
	require.NoError(s.t, s.db.QueryRow(s.t.Context(), `SELECT ARRAY(SELECT zoid FROM object_state ORDER BY zoid)`).Scan(&zoids))
	require.Equal(s.t, want, pg.OIDs(zoids))
}

// at returns a Progress that acts once, when a phase begins.
func at(phase pack.Phase, act func()) func(pack.Phase, int64) {
	return func(now pack.Phase, _ int64) {
		if now == phase && act != nil {
			act()
			act = nil
		}
	}
}

func TestPack_RemovesWhatWasOutOfReachAtThePackTime(t *testing.T) {
	t.Parallel()
	for _, mode := range []schema.HistoryMode{schema.Free, schema.Preserving} {
		s := newSite(t, mode)
		require.Zero(t, s.pack(pack.Options{Before: hoursAgo(6)}))

		planned := s.pack(pack.Options{DryRun: true})
		s.requireObjects(everything)
		size := len(record("root", 1, 100)) + len(record("", 101, 2)) + 2*len(record("", far))
		require.Equal(t, pack.Summary{Objects: 3, Revisions: 1, Bytes: int64(size)}, planned)
		require.Equal(t, planned, s.pack(pack.Options{}))
		s.requireObjects(live)
		require.Len(t, tids(t, s.db, "transaction_log"), 3)
	}
}

func TestPack_InFreeModeKeepsWhatWasWrittenAfterThePackTime(t *testing.T) {
	t.Parallel()
	s := newSite(t, schema.Free)
	prune(t, s.db, time.Now())
	require.Zero(t, s.pack(pack.Options{Before: hoursAgo(8.55)}).Objects)
}

func TestPack_ACommitThatRevivesGarbageKeepsItAllOrConflicts(t *testing.T) {
	t.Parallel()
	for phase, kept := range map[pack.Phase]bool{
		pack.Pruning: true, pack.Marking: true, pack.Extending: true, pack.Condemning: true, pack.Sweeping: false, pack.Tidying: false,
	} {
		for _, how := range []string{"link", "link and unlink", "write"} {
			t.Run(string(phase)+"/"+how, func(t *testing.T) {
				t.Parallel()
				s := newSite(t, schema.Preserving)
				serial := zodb.TID(s.db.Int(`SELECT tid FROM object_state WHERE zoid = 101`))
				s.pack(pack.Options{Progress: at(phase, func() {
					txn := s.Transaction()
					if how == "write" {
						require.NoError(t, txn.Store(101, serial, record("no longer leads on")))
					} else {
						require.NoError(t, txn.Store(0, s.root, record("root", 1, 101)))
					}
					if !kept {
						_, err := txn.Vote(t.Context())
						conflict, ok := errors.AsType[*zodb.ConflictError](err)
						require.True(t, ok, err)
						require.EqualValues(t, 101, conflict.OID)
					} else if linked := s.Commit(txn); how == "link and unlink" {
						s.Put(0, linked, record("root", 1))
					}
				})})
				s.requireObjects(map[bool][]zodb.OID{true: everything, false: live}[kept])
			})
		}
	}
}

func TestPack_KilledInAnyPhaseIsEndedByAPackOfAnotherAge(t *testing.T) {
	t.Parallel()
	for _, phase := range []pack.Phase{pack.Pruning, pack.Marking, pack.Extending, pack.Condemning, pack.Sweeping, pack.Tidying} {
		t.Run(string(phase), func(t *testing.T) {
			t.Parallel()
			s := newSite(t, schema.Preserving)
			ctx, kill := context.WithCancel(t.Context())
			_, err := pack.Pack(ctx, s.db.DB, pack.Options{Before: time.Now(), Progress: at(phase, kill)})
			require.ErrorIs(t, err, context.Canceled)

			for err = pack.ErrBusy; errors.Is(err, pack.ErrBusy); { // until the server has seen the end
				_, err = pack.Pack(t.Context(), s.db.DB, pack.Options{Before: hoursAgo(100)})
			}
			require.NoError(t, err)
			s.requireObjects(live)
			require.Empty(t, tids(t, s.db, "object_history"))
			require.Len(t, tids(t, s.db, "transaction_log"), 3)
		})
	}
}

func TestPack_CollectsNothingWhileReferencesAreUnknown(t *testing.T) {
	t.Parallel()
	for _, phase := range []pack.Phase{pack.Pruning, pack.Condemning} {
		s := newSite(t, schema.Preserving)
		summary := s.pack(pack.Options{Progress: at(phase, func() { s.Put(7, 0, []byte("encrypted")) })})
		require.Len(t, summary.Notes, 1)
		require.Contains(t, summary.Notes[0], "object 0x07")
		require.Equal(t, pack.Summary{Revisions: 1, Bytes: summary.Bytes, Notes: summary.Notes}, summary)

		require.EqualValues(t, 4, s.pack(pack.Options{}).Objects, "by now it is garbage itself")
	}
}

func TestPack_ObeysTheDatabasesSettingAndRunsAlone(t *testing.T) {
	t.Parallel()
	s := newSite(t, schema.Preserving)
	summary := s.pack(pack.Options{Progress: at(pack.Condemning, func() {
		require.NoError(t, pack.SetGC(t.Context(), s.db.DB, false))
		_, err := pack.Pack(t.Context(), s.db.DB, pack.Options{})
		require.ErrorIs(t, err, pack.ErrBusy)
	})})
	require.Len(t, summary.Notes, 1)
	require.Len(t, s.pack(pack.Options{}).Notes, 1)
	s.requireObjects(everything)
	s.Put(0, s.root, record("root", 100))
}

func TestPack_GivesTheDiskOfOldHistoryBack(t *testing.T) {
	t.Parallel()
	db := storagetest.New(t, schema.Preserving)
	s := &site{t: t, db: db, Storage: db.Open()}
	for i := range 200 {
		s.PutAt(time.Now().Add(time.Duration(i-200)*6*time.Hour), 0, record(strings.Repeat("x", 1000)))
	}
	const heapSQL = `SELECT sum(pg_relation_size(name::regclass))::bigint FROM pgjsonb_partition`
	require.Greater(t, db.Int(heapSQL), int64(200_000))
	require.EqualValues(t, 199, s.pack(pack.Options{}).Revisions)
	require.EqualValues(t, 1, db.Int(`SELECT count(*) FROM pgjsonb_partition`))
	require.Less(t, db.Int(heapSQL), int64(150_000))
}
