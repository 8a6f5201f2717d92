package backup

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"pgjsonb-storaged/cmd/pgjsonb-storaged/internal/filestorage"
	"pgjsonb-storaged/internal/pg"
	"pgjsonb-storaged/internal/zodb"
	"pgjsonb-storaged/pack"
	"pgjsonb-storaged/schema"
	"pgjsonb-storaged/storage"
	"pgjsonb-storaged/tests/pgtest/storagetest"
)

// A randomSite is a root and its children. It remembers their records after each commit.
type randomSite struct {
	*savedSite
	random  *rand.Rand
	lastOID zodb.OID
	current map[zodb.OID][]byte // nil for a child that is deleted, and still referred to
	states  map[zodb.TID]map[zodb.OID][]byte
}

func (s *randomSite) commit() {
	txn, text := s.storage.Transaction(), fmt.Sprint(len(s.states))
	children := slices.DeleteFunc(slices.Sorted(maps.Keys(s.current)), func(oid zodb.OID) bool { return oid == 0 || s.current[oid] == nil })
	var written []zodb.OID
	store := func(oid zodb.OID, refs ...zodb.OID) {
		s.current[oid], written = storagetest.Record(text, refs...), append(written, oid)
		require.NoError(s, txn.Store(oid, s.serials[oid], s.current[oid]))
	}
	switch kind := s.random.IntN(5); {
	case kind <= 1 || len(children) == 0:
		s.lastOID++
		store(s.lastOID)
		store(0, append(children, s.lastOID)...)
	case kind == 2:
		store(children[s.random.IntN(len(children))])
	case kind == 3:
		delete(s.current, children[0])
		store(0, children[1:]...)
	default:
		s.current[children[0]] = nil
		require.NoError(s, txn.Delete(children[0], s.serials[children[0]]))
	}
	tid := s.storage.Commit(txn)
	for _, oid := range written {
		s.serials[oid] = tid
	}
	s.states[tid] = maps.Clone(s.current)
}

// change commits, or now and then packs or prunes up to one of the last commits.
func (s *randomSite) change() {
	tids := slices.Sorted(maps.Keys(s.states))
	before := tids[max(len(tids)-1-s.random.IntN(4), 0)].Time().Add(time.Microsecond)
	switch kind := s.random.IntN(8); {
	case kind == 0:
		s.pack(before)
	case kind == 1 && s.db.Mode == schema.Free:
		require.NoError(s, (&pack.Pruner{DB: s.db.DB}).Prune(s.Context(), before))
	default:
		s.commit()
	}
}

// objectsAt reads a chain up to a tid.
func objectsAt(t *testing.T, f *Folder, chain *Chain, tid zodb.TID) (objects map[zodb.OID][]byte, last zodb.TID) {
	t.Helper()
	var joined []byte
	for _, run := range chain.Runs {
		part, err := os.ReadFile(f.Path(run.Part))
		require.NoError(t, err)
		joined = append(joined, part...)
	}
	objects = map[zodb.OID][]byte{}
	reader := filestorage.NewReader(bytes.NewReader(joined), int64(len(joined)))
	for txn, err := range reader.Transactions(filestorage.Start, 0) {
		require.NoError(t, err)
		require.False(t, txn.Renumbered())
		if txn.TID > tid {
			break
		}
		last = txn.TID
		for _, record := range txn.Records {
			objects[record.OID], err = reader.Data(record)
			require.NoError(t, err)
		}
	}
	maps.DeleteFunc(objects, func(_ zodb.OID, data []byte) bool { return data == nil })
	return objects, last
}

// readOnly makes the backups as on a standby, where they cannot hold pruning and pack back.
func (s *savedSite) readOnly() {
	s.db.Do(`CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN RAISE read_only_sql_transaction; END $$`)
	s.db.Do(`CREATE TRIGGER refuse BEFORE INSERT ON pgjsonb_lease EXECUTE FUNCTION refuse()`)
}

func TestRun_EveryMomentOnOfferIsOneThatTheSiteHad(t *testing.T) {
	t.Parallel()
	for seed := range uint64(4) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			t.Parallel()
			s := &randomSite{
				savedSite: newSavedSite(t, []schema.HistoryMode{schema.Free, schema.Preserving}[seed%2]),
				random:    rand.New(rand.NewPCG(seed, 0)),
				current:   map[zodb.OID][]byte{}, states: map[zodb.TID]map[zodb.OID][]byte{},
			}
			leased := seed%4 < 2
			if !leased {
				s.readOnly()
			}
			s.commit()
			for range 12 {
				for range s.random.IntN(7) {
					s.change()
				}
				s.backUpBesideChanges(leased)
			}
			s.checkMoments()
		})
	}
}

func (s *randomSite) backUpBesideChanges(leased bool) {
	quiet := s.random.IntN(2) == 0
	s.job.Progress = func(string, int64, int64) {
		if !quiet && s.random.IntN(2) == 0 {
			s.change()
		}
	}
	result, err := s.job.Run(s.Context())
	if errors.Is(err, storage.ErrLeaseLost) && !leased {
		return
	}
	require.NoError(s, err)
	if quiet && !result.Idle { // then the run has no garbage that the database lacks, either
		f := s.verified()
		objects, _ := objectsAt(s.T, f, f.Newest(), zodb.MaxTID)
		var zoids []int64
		require.NoError(s, s.db.QueryRow(s.Context(), `SELECT ARRAY(SELECT zoid FROM object_state WHERE NOT deleted)`).Scan(&zoids))
		require.ElementsMatch(s, pg.OIDs(zoids), slices.Collect(maps.Keys(objects)))
	}
}

func (s *randomSite) checkMoments() {
	f := s.verified()
	for _, chain := range f.Chains {
		for _, run := range chain.Runs {
			require.Contains(s, s.states, run.Last)
			require.LessOrEqual(s, run.ExactFrom, run.Last)
			for tid, state := range s.states {
				if tid < run.ExactFrom || tid > run.Last {
					continue
				}
				objects, last := objectsAt(s.T, f, &chain, tid)
				require.True(s, last == tid || tid != run.Last, "the part ends at %s, not %s", last, tid)
				for oid, record := range state {
					require.Equal(s, record, objects[oid], "object %s at %s", oid, tid)
				}
			}
		}
	}
}
