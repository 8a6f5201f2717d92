package backup

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"pgjsonb-storaged/internal/zodb"
	"pgjsonb-storaged/pack"
	"pgjsonb-storaged/schema"
	"pgjsonb-storaged/storage"
	"pgjsonb-storaged/tests/pgtest"
	"pgjsonb-storaged/tests/pgtest/storagetest"
)

func TestMain(m *testing.M) { pgtest.Main(m) }

// A savedSite is a database and its backups. Its commits are a day old, so that pack may remove
// their rows of the log, and its runs are a minute apart, so that none waits for a name.
type savedSite struct {
	*testing.T
	db      *storagetest.Database
	storage *storagetest.Storage
	job     Backup
	now     time.Time
	serials map[zodb.OID]zodb.TID
}

func newSavedSite(t *testing.T, mode schema.HistoryMode) *savedSite {
	t.Helper()
	s := &savedSite{T: t, db: storagetest.New(t, mode), now: time.Now(), serials: map[zodb.OID]zodb.TID{}}
	s.storage = s.db.Open(func(c *storage.Config) { c.Now = func() time.Time { return time.Now().Add(-24 * time.Hour) } })
	s.job = Backup{DB: s.db.DB, Storage: s.storage.Storage, Dir: t.TempDir(), clock: func() time.Time {
		s.now = s.now.Add(time.Minute)
		return s.now
	}}
	return s
}

func (s *savedSite) put(oid zodb.OID, text string) zodb.TID {
	s.serials[oid] = s.storage.Put(oid, s.serials[oid], storagetest.Record(text))
	return s.serials[oid]
}

// putBlob makes object 1 a blob. A tid of zero leaves the choice to the storage.
func (s *savedSite) putBlob(tid zodb.TID, content string) zodb.TID {
	txn, err := s.storage.Begin(storage.Metadata{TID: tid})
	require.NoError(s, err)
	defer txn.Abort()
	batch, err := txn.Blobs()
	require.NoError(s, err)
	batch.Start()
	_, err = batch.Write([]byte(content))
	require.NoError(s, err)
	require.NoError(s, batch.End(1))
	require.NoError(s, txn.Store(1, 0, []byte("\x80\x03cZODB.blob\nBlob\n.\x80\x03N.")))
	return s.storage.Commit(txn)
}

func (s *savedSite) backUp() Result {
	result, err := s.job.Run(s.Context())
	require.NoError(s, err)
	return result
}

func (s *savedSite) pack(before time.Time) {
	_, err := pack.Pack(s.Context(), s.db.DB, pack.Options{Before: before})
	require.NoError(s, err)
}

func (s *savedSite) clear() {
	require.NoError(s, pack.NewPacker(s.db.DB, pack.Schedule{}, s.db.Log()).Clear(s.Context()))
	clear(s.serials)
}

// verified returns the folder, which must have no fault.
func (s *savedSite) verified() *Folder {
	f, err := Open(s.Context(), s.job.Dir)
	require.NoError(s, err)
	defer f.Close()
	faults, err := f.Verify(s.Context(), nil)
	require.NoError(s, err)
	require.Empty(s, faults)
	return f
}

func TestRun_SaysWhyItBeginsANewChain(t *testing.T) {
	t.Parallel()
	for reason, happen := range map[string]func(*savedSite, *Chain){
		"emptied": func(s *savedSite, _ *Chain) { s.clear() },
		"nothing proves": func(s *savedSite, _ *Chain) {
			s.put(0, "replaces the saved commit")
			s.put(0, "replaces the one after it")
			s.pack(time.Now())
		},
		"lacks the last backup's commit": func(s *savedSite, _ *Chain) { // another commit has its tid
			s.db.Do(`UPDATE transaction_log SET token = token # 1`)
		},
		"is missing": func(s *savedSite, c *Chain) {
			require.NoError(s, os.Remove(filepath.Join(s.job.Dir, c.End().Part.Name)))
		},
		"is damaged": func(s *savedSite, c *Chain) {
			table := c.Offsets[0]
			require.NoError(s, os.WriteFile(filepath.Join(s.job.Dir, table.Name), make([]byte, table.Size), fileMode))
		},
	} {
		t.Run(reason, func(t *testing.T) {
			t.Parallel()
			s := newSavedSite(t, schema.Free)
			s.put(0, "saved")
			s.backUp()
			happen(s, s.verified().Newest())
			last := s.put(0, "new")

			result := s.backUp()
			require.Contains(t, result.Reason, reason)
			require.Equal(t, last, result.Run.Last)
		})
	}
}

func TestRun_KeepSparesWhatWasSavedBeforeAClear(t *testing.T) {
	t.Parallel()
	s := newSavedSite(t, schema.Free)
	s.job.Keep = 1
	precious := s.put(0, "precious")
	s.backUp()
	s.clear()
	_, err := s.job.Run(t.Context())
	require.ErrorIs(t, err, ErrEmpty)

	s.put(0, "an empty site")
	require.Empty(t, s.backUp().Removed)
	require.Equal(t, precious, s.verified().Chains[0].End().Last)
}

func TestRun_KeepRemovesNothingForADamagedChain(t *testing.T) {
	t.Parallel()
	s := newSavedSite(t, schema.Free)
	s.put(0, "root")
	s.backUp()
	tid := s.putBlob(0, "blob")
	s.job.Full = true
	s.backUp()
	require.NoError(t, os.Remove(filepath.Join(s.job.Dir, blobName(1, tid))))

	s.job.Full, s.job.Keep = false, 1
	_, err := s.job.Run(t.Context())
	require.ErrorContains(t, err, "no old backup was removed")
	m, err := ReadManifest(s.job.Dir)
	require.NoError(t, err)
	require.Len(t, m.Chains, 2)
}

func TestRun_NeverReplacesAnotherDatabasesBlob(t *testing.T) {
	t.Parallel()
	first, second := newSavedSite(t, schema.Free), newSavedSite(t, schema.Free)
	tid := first.putBlob(0, "first")
	first.backUp()
	second.putBlob(tid, "other")

	second.job.Dir, second.now = first.job.Dir, first.now
	_, err := second.job.Run(t.Context())
	require.ErrorContains(t, err, "an earlier backup has other bytes")
	require.Len(t, first.verified().Chains, 1)
}

func TestRun_NamesRiseWhateverTheClockDoes(t *testing.T) {
	t.Parallel()
	s := newSavedSite(t, schema.Free)
	last := ""
	for _, step := range []time.Duration{0, -time.Minute, -time.Hour} { // the second is the same moment again
		s.now = s.now.Add(step)
		s.put(0, step.String())
		result := s.backUp()
		require.Greater(t, result.Run.Name(), last)
		require.Equal(t, step == -time.Hour, strings.Contains(strings.Join(result.Notes, ""), "the clock is behind"))
		last = result.Run.Name()
	}
}

func TestRun_EndsWhatAKilledOneLeft(t *testing.T) {
	t.Parallel()
	for renamed := -1; renamed <= 4; renamed++ { // -1: the run was not yet staged
		s := newSavedSite(t, schema.Free)
		s.put(0, "root")
		s.backUp()
		tid := s.putBlob(0, "blob")

		w, err := openWritable(t.Context(), s.job.Dir)
		require.NoError(t, err)
		p, err := s.job.plan(t.Context(), w, "")
		require.NoError(t, err)
		next, err := s.job.stage(t.Context(), w, p)
		require.NoError(t, err)
		for _, name := range publishOrder(next.Newest())[:max(renamed, 0)] {
			require.NoError(t, os.Rename(w.path(unfinishedName, name), w.path(name)))
		}
		if renamed < 0 {
			require.NoError(t, os.Remove(w.path(unfinishedName, manifestName)))
		}
		p.transactions.Close()
		w.Close()
		s.verified()

		w, err = openWritable(t.Context(), s.job.Dir)
		require.NoError(t, err)
		w.Close()
		require.NoDirExists(t, w.path(unfinishedName))
		require.Equal(t, renamed >= 0, exists(w.path(blobName(1, tid))))
		require.Equal(t, renamed >= 0, s.backUp().Idle)
		require.Len(t, s.verified().Newest().Runs, 2)
	}
}

func TestReadManifest_RefusesWhatItCannotTrust(t *testing.T) {
	t.Parallel()
	for text, said := range map[string]string{
		`{"format": 2, "chains": "of another type"}`:                      "upgrade",
		`{"format": 1, "chains": [`:                                       "damaged",
		`{"format": 1, "chains": [{}]}`:                                   "no runs",
		`{"format": 1, "removing": ["../2026-01-01-00-00-00.fs"]}`:        "not the name",
		`{"format": 1, "chains": [{"runs": [{"part": {"name": "/x"}}]}]}`: "not the name",
	} {
		dir := t.TempDir()
		require.NoError(t, os.WriteFile(filepath.Join(dir, manifestName), []byte(text), fileMode))
		_, err := ReadManifest(dir)
		require.ErrorContains(t, err, said)
	}
}
