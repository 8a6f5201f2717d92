package storage

import (
	"context"
	"fmt"
	"time"

	"pgjsonb-storaged/blobs"
	"pgjsonb-storaged/codec"
	"pgjsonb-storaged/internal/pg"
	"pgjsonb-storaged/internal/spool"
	"pgjsonb-storaged/internal/zodb"
	"pgjsonb-storaged/invalidation"
)

// A Transaction collects a client's writes, and commits them in two phases: Vote,
// where whatever can fail does, and Finish. It ends with Finish or Abort, and is
// not safe for concurrent use.
type Transaction struct {
	storage  *Storage
	metadata Metadata

	spool   *spool.Spool // the rows of its changes
	changes changes
	reads   []precondition
	undos   []zodb.TID
	blobs   *blobs.Batch

	rollback *rollback // nil unless it is one

	touched       oidSet // every object that it writes or refers to
	highest       int64  // the highest oid that it writes
	bytesForCache int64  // of the records that its changes hold on to

	tidStep zodb.TID // above the last tid, if the clock is behind it

	merges    map[string][]byte // what the client was asked to merge, and its answers
	lostBlobs map[zodb.OID]bool

	rounds int         // votes so far
	asked  time.Time   // when the last vote began
	lock   *commitLock // nil unless held
	voted  *Commit     // written under the lock, and waiting for COMMIT
	ended  bool
}

// A Commit is what a transaction did.
type Commit struct {
	invalidation.Commit
	Created int64 // objects that are new
	Size    int64 // of all records
	token   int64
	records []*Revision // for the cache
}

// Begin starts a transaction. It takes no lock and no connection.
func (s *Storage) Begin(metadata Metadata) (*Transaction, error) {
	if s.ReadOnly {
		return nil, zodb.ErrReadOnly
	}
	if metadata.TID >= zodb.MaxTID {
		return nil, fmt.Errorf("%w: tid %s is beyond the last possible", zodb.ErrTransaction, metadata.TID)
	}
	if metadata.Status == 0 {
		metadata.Status = zodb.StatusNormal
	}
	s.counters.active.Add(1)
	return &Transaction{
		storage: s, metadata: metadata, touched: oidSet{},
		spool: spool.New(s.SpoolDir), blobs: s.Blobs.NewBatch(),
	}, nil
}

// Store writes a record, if the object's current revision is still serial (zero
// for a new object). Of several records for one object, the last counts.
func (t *Transaction) Store(oid zodb.OID, serial zodb.TID, record []byte) error {
	if record == nil {
		record = []byte{}
	}
	return t.add(change{oid: oid, serial: serial}, record)
}

// Restore writes a record that was committed elsewhere, with no check. A nil record
// deletes the object. dataTxn, if not zero, is an earlier revision with the same record.
func (t *Transaction) Restore(oid zodb.OID, record []byte, dataTxn zodb.TID) error {
	return t.add(change{oid: oid, dataTxn: dataTxn, restored: true}, record)
}

// Row returns the row for the record that was last stored or restored for an object, without
// its Refs. That saves a caller from encoding the record a second time.
func (t *Transaction) Row(oid zodb.OID) (codec.Row, error) {
	c, found := t.changes.get(oid)
	if !found || t.ended {
		return codec.Row{}, fmt.Errorf("%w: it holds no record of %s", zodb.ErrTransaction, oid)
	}
	return c.codecRow(t.spool)
}

// AcceptLostBlob lets a blob's record be restored without the blob.
func (t *Transaction) AcceptLostBlob(oid zodb.OID) {
	if t.lostBlobs == nil {
		t.lostBlobs = map[zodb.OID]bool{}
	}
	t.lostBlobs[oid] = true
}

// checkRestoredBlobs refuses a copy that would silently leave files behind.
func (t *Transaction) checkRestoredBlobs() error {
	for _, c := range t.changes.list {
		if c.restored && c.isBlob && !t.blobs.Has(c.oid) && !t.lostBlobs[c.oid] {
			return fmt.Errorf("blob %s is being restored without its file, which ZEO's own client cannot send: "+
				"copy with the pgjsonb_client shim (a <pgjsonb> section)", c.oid)
		}
	}
	return nil
}

// Delete removes an object, if its current revision is still serial.
func (t *Transaction) Delete(oid zodb.OID, serial zodb.TID) error {
	return t.add(change{oid: oid, serial: serial}, nil)
}

func (t *Transaction) add(c change, record []byte) error {
	if err := t.checkOpen(); err != nil {
		return err
	}
	c, err := t.transcode(c, record)
	if err != nil {
		return fmt.Errorf("store %s: %w", c.oid, err)
	}
	t.changes.put(c)
	if c.oid < pg.UncountedOIDs {
		t.highest = max(t.highest, int64(c.oid))
	}
	t.storage.counters.stores.Add(1)
	return nil
}

// CheckCurrent makes the vote fail unless serial is then the object's current revision.
func (t *Transaction) CheckCurrent(oid zodb.OID, serial zodb.TID) error {
	if err := t.checkOpen(); err != nil {
		return err
	}
	t.reads = append(t.reads, precondition{oid, serial, reading})
	return nil
}

// Undo reverses a committed transaction. Several apply in the order given.
func (t *Transaction) Undo(tid zodb.TID) error {
	if err := t.checkOpen(); err != nil {
		return err
	}
	if !t.storage.SupportsUndo() {
		return refuseUndo("undo needs a database with history mode preserving")
	}
	t.undos = append(t.undos, tid)
	return nil
}

// Blobs returns where the transaction's blobs go. Each needs a record too.
func (t *Transaction) Blobs() (*blobs.Batch, error) { return t.blobs, t.checkOpen() }

func (t *Transaction) checkOpen() error {
	if t.voted != nil || t.ended {
		return fmt.Errorf("%w: it has already voted", zodb.ErrTransaction)
	}
	return t.checkLimits()
}

// HoldsLock reports whether other writers are waiting for this transaction.
func (t *Transaction) HoldsLock() bool { return t.lock != nil }

// Voted returns the tid that Finish will commit, or zero if no vote stands.
func (t *Transaction) Voted() zodb.TID {
	if t.voted == nil {
		return 0
	}
	return t.voted.TID
}

// Finish commits, and returns once the commit is durable and in the feed. After an
// error the outcome is unknown, so the caller must not report it as a failure.
func (t *Transaction) Finish(ctx context.Context) (*Commit, error) {
	commit, s := t.voted, t.storage
	if commit == nil {
		return nil, fmt.Errorf("%w: finish without a vote", zodb.ErrTransaction)
	}
	defer t.end() // the next vote starts after Publish, and so finds the feed up to date
	s.feed.Expect(commit.TID)
	if err := t.lock.commit(ctx); err != nil {
		return nil, fmt.Errorf("commit %s: %w", commit.TID, err)
	}
	s.counters.commits.Add(1)
	s.counters.commitTime.Since(t.asked)
	s.unindexed.add(commit.Size)
	s.cache.Offer(commit.TID, commit.records)
	if err := s.feed.Publish(ctx, &commit.Commit); err != nil {
		return nil, fmt.Errorf("announce %s: %w", commit.TID, err)
	}
	return commit, nil
}

// Abort discards the transaction. It does nothing to one that has ended.
func (t *Transaction) Abort() {
	if !t.ended {
		t.storage.counters.aborts.Add(1)
		t.end()
	}
}

func (t *Transaction) end() {
	t.unlock()
	t.spool.Close()
	t.blobs.Close()
	t.ended = true
	t.storage.counters.active.Add(-1)
}

// unlock rolls back whatever was written under the lock and not committed.
func (t *Transaction) unlock() {
	if t.lock != nil {
		t.lock.release()
	}
	t.lock, t.voted = nil, nil
}
