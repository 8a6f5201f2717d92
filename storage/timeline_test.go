package storage_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"pgjsonb-storaged/internal/zodb"
	"pgjsonb-storaged/pack"
	"pgjsonb-storaged/schema"
	"pgjsonb-storaged/storage"
	"pgjsonb-storaged/tests/pgtest/storagetest"
)

// A longLog has more transactions than fit in a page. Each creates one object.
type longLog struct {
	*storagetest.Storage
	t    *testing.T
	db   *storagetest.Database
	last zodb.TID
}

const longLogLength = 130

func newLongLog(t *testing.T) *longLog {
	l := &longLog{t: t, db: storagetest.New(t, schema.Preserving)}
	l.Storage = l.db.Open()
	for oid := range zodb.OID(longLogLength) {
		l.last = l.Put(oid, 0, record("x"))
	}
	return l
}

func (l *longLog) clear() {
	require.NoError(l.t, pack.NewPacker(l.db.DB, pack.Schedule{}, l.db.Log()).Clear(l.t.Context()))
}

func (l *longLog) loseLastCommit() {
	l.db.Do(`DELETE FROM object_state WHERE tid = $1`, l.last)
	l.db.Do(`DELETE FROM transaction_log WHERE tid = $1`, l.last)
}

var upheavals = map[string]func(*longLog){
	"emptied": (*longLog).clear,
	"emptied, and the last tid copied back": func(l *longLog) {
		l.clear()
		s := l.db.Open()
		txn, err := s.Begin(storage.Metadata{TID: l.last})
		require.NoError(l.t, err)
		s.Commit(txn)
	},
	"last commit lost": (*longLog).loseLastCommit,
	"last commit lost, and another made": func(l *longLog) {
		l.loseLastCommit()
		l.db.Open().Put(999, 0, record("on another timeline"))
	},
}

func TestIterate_FailsAtEveryStepOnceItsHistoryIsGone(t *testing.T) {
	t.Parallel()
	for name, upheaval := range upheavals {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			l, ctx := newLongLog(t), t.Context()
			after := func(transactions int) (it *storage.Iterator, tid zodb.TID) {
				it, err := l.Iterate(ctx, 0, zodb.MaxTID)
				require.NoError(t, err)
				t.Cleanup(it.Close)
				for range transactions {
					entry, err := it.Next(ctx)
					require.NoError(t, err)
					tid = entry.TID
				}
				return it, tid
			}
			fresh, _ := after(0)
			betweenPages, _ := after(128)
			atEnd, last := after(longLogLength)
			records, err := atEnd.Records(ctx, last)
			require.NoError(t, err)

			upheaval(l)

			_, err = records.Next(ctx)
			require.ErrorIs(t, err, storage.ErrHistoryChanged)
			_, err = atEnd.Records(ctx, last)
			require.ErrorIs(t, err, storage.ErrHistoryChanged)
			_, err = atEnd.HasBlob(ctx, longLogLength-1)
			require.ErrorIs(t, err, storage.ErrHistoryChanged)
			for _, it := range []*storage.Iterator{fresh, betweenPages, atEnd} {
				_, err = it.Next(ctx)
				require.ErrorIs(t, err, storage.ErrHistoryChanged)
			}
		})
	}
}

func TestUndoLog_FailsWhenItsHistoryGoesBetweenPages(t *testing.T) {
	t.Parallel()
	for name, upheaval := range upheavals {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			l := newLongLog(t)
			err := l.UndoLog(t.Context(), l.last, func(entry storage.LogEntry) bool {
				if entry.TID == l.last {
					upheaval(l)
				}
				return true
			})
			require.ErrorIs(t, err, storage.ErrHistoryChanged)
		})
	}
}

func TestWalkAndHistory_DoNotBelieveAServerThatLacksTheLastCommit(t *testing.T) {
	t.Parallel()
	db, ctx := storagetest.New(t, schema.Preserving), t.Context()
	s := db.Open()
	s.Put(1, 0, record("kept"))
	for name, read := range map[string]func() error{
		"walk":    func() error { _, err := s.CurrentFrom(ctx, 1); return err },
		"history": func() error { _, err := s.History(ctx, 1, 10, zodb.MaxTID); return err },
	} {
		(&longLog{db: db, last: s.Put(2, 0, record("lost"))}).loseLastCommit()
		require.ErrorIs(t, read(), storage.ErrHistoryChanged, name)
		require.NoError(t, read(), "a new %s reads the database as it is", name)
	}
}

func TestIterate_GoesOnWhenPruningTakesTheLogRowItBeganAt(t *testing.T) {
	t.Parallel()
	db := storagetest.New(t, schema.Free)
	s := db.Open()
	s.Put(1, 0, record("kept"))
	empty := s.Commit(s.Transaction())
	prune := func() {
		require.NoError(t, (&pack.Pruner{DB: db.DB}).Prune(t.Context(), time.Now().Add(time.Hour)))
	}
	prune()
	it, err := s.Iterate(t.Context(), 0, zodb.MaxTID)
	require.NoError(t, err)
	defer it.Close()
	s.Put(2, 0, record("later"))
	prune()
	require.Zero(t, db.Int(`SELECT count(*) FROM transaction_log WHERE tid = $1`, empty))

	got, err := readAll(t, it)
	require.NoError(t, err)
	require.Len(t, got, 1)
}
