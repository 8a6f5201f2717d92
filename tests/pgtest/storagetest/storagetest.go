// Package storagetest opens storages on real databases for tests, and checks each
// database's invariants when its test ends.
package storagetest

import (
	"context"
	"encoding/binary"
	"log/slog"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"pgjsonb-storaged/blobs"
	"pgjsonb-storaged/internal/pg"
	"pgjsonb-storaged/internal/zodb"
	"pgjsonb-storaged/schema"
	"pgjsonb-storaged/storage"
	"pgjsonb-storaged/tests/pgtest"
)

// A Database has the schema, and lasts as long as its test.
type Database struct {
	*pg.DB
	DSN  string
	Mode schema.HistoryMode
	t    testing.TB
}

// New creates a database.
func New(t testing.TB, mode schema.HistoryMode) *Database {
	t.Helper()
	d := &Database{DSN: pgtest.DSN(t), Mode: mode, t: t}
	d.DB = d.connect()
	_, err := schema.Prepare(t.Context(), d.DB, schema.Options{Mode: mode, Create: true})
	require.NoError(t, err)
	t.Cleanup(d.checkInvariants)
	return d
}

func (d *Database) connect() *pg.DB {
	db, err := pg.Open(d.t.Context(), d.DSN)
	require.NoError(d.t, err)
	d.t.Cleanup(db.Close)
	return db
}

// Do runs a statement.
func (d *Database) Do(sql string, args ...any) {
	d.t.Helper()
	_, err := d.Exec(context.Background(), sql, args...)
	require.NoError(d.t, err)
}

// Int returns the one number that a query finds.
func (d *Database) Int(sql string, args ...any) (n int64) {
	d.t.Helper()
	require.NoError(d.t, d.QueryRow(context.Background(), sql, args...).Scan(&n))
	return n
}

// Log writes to the test's output.
func (d *Database) Log() *slog.Logger { return slog.New(slog.NewTextHandler(d.t.Output(), nil)) }

// Blobs opens a blob store, with a cache of its own unless config has one.
func (d *Database) Blobs(config blobs.Config) *blobs.Store {
	d.t.Helper()
	config.SpoolDir, config.Log = d.t.TempDir(), d.Log()
	var err error
	if config.Cache == nil {
		config.Cache, err = blobs.OpenCache(d.t.TempDir(), blobs.DefaultCacheSize)
		require.NoError(d.t, err)
	}
	store, err := blobs.Open(d.t.Context(), d.DB, config)
	require.NoError(d.t, err)
	return store
}

// A Storage stands for one daemon: it has a pool and a feed of its own.
type Storage struct {
	*storage.Storage
	t testing.TB
}

// Open returns a storage whose background work is not running, so that it learns
// of others' commits only when asked to.
func (d *Database) Open(configure ...func(*storage.Config)) *Storage {
	d.t.Helper()
	db, dir := d.connect(), d.t.TempDir()
	config := storage.Config{Mode: d.Mode, SpoolDir: dir, CacheSize: 1 << 20, Log: d.Log()}
	for _, change := range configure {
		change(&config)
	}
	if config.Blobs == nil {
		config.Blobs = d.Blobs(blobs.Config{})
	}
	opened, err := storage.Open(d.t.Context(), db, config)
	require.NoError(d.t, err)
	return &Storage{opened, d.t}
}

// Start runs the storage's background work until the test ends.
func (s *Storage) Start() *Storage {
	var running sync.WaitGroup
	running.Go(func() { s.Run(s.t.Context()) })
	s.t.Cleanup(running.Wait)
	return s
}

// Transaction begins one, which is aborted at the test's end if it is still open.
func (s *Storage) Transaction() *storage.Transaction {
	s.t.Helper()
	txn, err := s.Begin(storage.Metadata{})
	require.NoError(s.t, err)
	s.t.Cleanup(txn.Abort)
	return txn
}

// Commit votes and finishes.
func (s *Storage) Commit(txn *storage.Transaction) zodb.TID {
	s.t.Helper()
	vote, err := txn.Vote(s.t.Context())
	require.NoError(s.t, err)
	require.Empty(s.t, vote.Conflicts)
	commit, err := txn.Finish(s.t.Context())
	require.NoError(s.t, err)
	return commit.TID
}

// Put commits one record.
func (s *Storage) Put(oid zodb.OID, serial zodb.TID, record []byte) zodb.TID {
	s.t.Helper()
	txn := s.Transaction()
	require.NoError(s.t, txn.Store(oid, serial, record))
	return s.Commit(txn)
}

// Current returns an object's current record.
func (s *Storage) Current(oid zodb.OID) []byte {
	s.t.Helper()
	revision, err := s.LoadBefore(s.t.Context(), oid, zodb.MaxTID, zodb.MaxTID-1)
	require.NoError(s.t, err)
	require.NotNil(s.t, revision)
	return revision.Data
}

// Record returns that of an app.Thing, whose state is a list of a text and references.
func Record(text string, refs ...zodb.OID) []byte {
	record := binary.LittleEndian.AppendUint32([]byte("\x80\x03capp\nThing\n.\x80\x03](X"), uint32(len(text)))
	record = append(record, text...)
	for _, oid := range refs {
		record = append(binary.BigEndian.AppendUint64(append(record, "C\x08"...), uint64(oid)), 'Q')
	}
	return append(record, "e."...)
}

// PutAt commits one record, as if at the given time, whatever came before it.
func (s *Storage) PutAt(at time.Time, oid zodb.OID, record []byte) zodb.TID {
	s.t.Helper()
	txn, err := s.Begin(storage.Metadata{TID: zodb.TIDAt(at)})
	require.NoError(s.t, err)
	defer txn.Abort()
	require.NoError(s.t, txn.Restore(oid, record, 0))
	return s.Commit(txn)
}

// AddBlob puts a blob and its record in a transaction.
func (s *Storage) AddBlob(txn *storage.Transaction, oid zodb.OID, serial zodb.TID, data []byte) *blobs.Batch {
	s.t.Helper()
	batch, err := txn.Blobs()
	require.NoError(s.t, err)
	batch.Start()
	_, err = batch.Write(data)
	require.NoError(s.t, err)
	require.NoError(s.t, batch.End(oid))
	require.NoError(s.t, txn.Store(oid, serial, Record("a blob's record never changes")))
	return batch
}

// PutBlob commits a blob and its record.
func (s *Storage) PutBlob(oid zodb.OID, serial zodb.TID, data []byte) zodb.TID {
	s.t.Helper()
	txn := s.Transaction()
	s.AddBlob(txn, oid, serial, data)
	return s.Commit(txn)
}
