package server

import (
	"context"
	"errors"
	"fmt"
	"reflect"
	"time"

	"pgjsonb-storaged/internal/zodb"
	"pgjsonb-storaged/storage"
	"pgjsonb-storaged/zeoproto"
)

// A client that does not say how many oids it wants gets twice as many each time,
// since each call waits for the disk.
const firstOIDBatch, lastOIDBatch = 100, 3200

var errAborted = fmt.Errorf("%w: it was aborted", zodb.ErrTransaction)

// A transaction is the one that a client has open. While its vote runs, it belongs
// to the vote's goroutine; the reader takes it back with waitForVote.
type transaction struct {
	id      any
	storage *storage.Transaction // nil if it could not begin
	failure error                // the first error of a one-way call; the vote reports it

	voting     chan struct{} // closed when the vote has been answered
	cancelVote context.CancelCauseFunc
	deadline   *time.Timer // closes a client that keeps the commit lock too long after its vote
}

func (t *transaction) waitForVote() {
	if t.voting != nil {
		<-t.voting
		t.cancelVote(nil)
		t.voting = nil
	}
}

func (t *transaction) recordFailure(err error) {
	t.waitForVote()
	if t.failure == nil {
		t.failure = err
	}
}

func (t *transaction) stopDeadline() {
	if t.deadline != nil {
		t.deadline.Stop()
	}
}

func (t *transaction) is(id any) bool { return t != nil && reflect.DeepEqual(t.id, id) }

// transaction returns the open transaction, if it has that id.
func (s *session) transaction(id any) (*transaction, error) {
	if !s.txn.is(id) {
		return nil, fmt.Errorf("%w: it was not begun on this connection", zodb.ErrTransaction)
	}
	s.txn.waitForVote()
	return s.txn, nil
}

func (s *session) endTransaction() {
	t := s.txn
	if t == nil {
		return
	}
	if t.voting != nil {
		t.cancelVote(errAborted)
	}
	t.waitForVote()
	t.stopDeadline()
	if t.storage != nil {
		t.storage.Abort()
	}
	s.txn = nil
	s.locking.Store(false)
}

func (s *session) newOIDs(call *call) (any, error) {
	s.oidBatch = min(max(2*s.oidBatch, firstOIDBatch), lastOIDBatch)
	n := call.Int(s.oidBatch)
	if err := call.Err(); err != nil {
		return nil, err
	}
	return s.answerLater(call, func() (any, error) { return s.issueOIDs(max(n, 1)) })
}

func (s *session) newOID(call *call) (any, error) {
	return s.answerLater(call, func() (any, error) {
		oids, err := s.issueOIDs(1)
		if err != nil {
			return nil, err
		}
		return oids[0], nil
	})
}

// issueOIDs may wait long for the standby, so it runs beside the reader.
func (s *session) issueOIDs(n int64) ([]zodb.OID, error) {
	if s.readOnly {
		return nil, zodb.ErrReadOnly
	}
	return s.storage.NewOIDs(s.ctx, n)
}

func (s *session) begin(call *call) (_ any, err error) {
	id := call.Any()
	s.finishing.Wait()
	if s.txn != nil {
		// Both transactions' records would be taken for the first one's.
		s.close(errors.New("the client began a transaction while it had one open"))
		return nil, nil
	}
	s.txn = &transaction{id: id}
	metadata := storage.Metadata{User: call.Bytes(), Description: call.Bytes()}
	extension := call.Any()
	metadata.TID = call.TID()
	if status := call.Text(); status != "" {
		metadata.Status = status[0]
	}
	err = call.Err()
	if err == nil && s.readOnly {
		err = zodb.ErrReadOnly
	}
	if err == nil {
		metadata.Extension, err = extensionBytes(extension)
	}
	if err == nil {
		s.txn.storage, err = s.storage.Begin(metadata)
	}
	s.txn.failure = err
	return nil, err
}

// extensionBytes takes a dict, or from the shim the pickle itself.
func extensionBytes(extension any) ([]byte, error) {
	if pickled, ok := extension.([]byte); ok {
		return pickled, nil
	}
	args := zeoproto.NewArgs([]any{extension})
	dict := args.Dict()
	if err := args.Err(); err != nil {
		return nil, fmt.Errorf("the transaction's extension: %w", err)
	}
	return zeoproto.PickleExtension(dict)
}

func (s *session) vote(call *call) (any, error) {
	return s.startVote(call, false, func(vote storage.Vote) any {
		if len(vote.Conflicts) == 0 {
			return vote.Changed
		}
		return conflictList(vote.Conflicts)
	})
}

// startVote runs a vote beside the reader, since it may wait long for the lock.
func (s *session) startVote(call *call, mergesUndos bool, reply func(storage.Vote) any) (any, error) {
	t, err := s.transaction(call.Any())
	if err != nil {
		return nil, err
	}
	if t.failure != nil {
		return nil, t.failure
	}
	if mergesUndos {
		t.storage.AskClientToMergeUndos()
	}
	t.stopDeadline()
	ctx, cancel := context.WithCancelCause(s.ctx)
	done := make(chan struct{})
	t.voting, t.cancelVote = done, cancel
	s.spawn(func() {
		defer close(done)
		vote, err := t.storage.Vote(ctx)
		if err != nil && ctx.Err() != nil {
			err = errAborted
		}
		s.locking.Store(t.storage.HoldsLock())
		if t.storage.HoldsLock() {
			timeout := s.storage.TransactionTimeout
			t.deadline = time.AfterFunc(timeout, func() {
				s.close(fmt.Errorf("the client held the commit lock for %s after its vote (see --transaction-timeout)", timeout))
			})
		}
		s.answer(call, reply(vote), err)
	})
	return later{}, nil
}

func conflictList(conflicts []storage.Conflict) zeoproto.List {
	list := zeoproto.List{}
	for _, c := range conflicts {
		list = append(list, zeoproto.Dict{
			{Key: "oid", Value: c.OID},
			{Key: "serials", Value: zeoproto.Tuple{c.Committed, c.Serial}},
			{Key: "data", Value: c.Data},
		})
	}
	return list
}

// finish never replies with an error. A client cannot act on one here, and a
// closed connection tells it the truth: the outcome is not known.
//
// The commit may wait long for the standby, so it runs beside the reader, which gives the
// transaction away and goes on serving the client's other threads.
func (s *session) finish(call *call) (any, error) {
	fail := func(err error) { s.close(fmt.Errorf("tpc_finish: %v", err)) } //nolint:errorlint // not the client's hang-up
	t, err := s.votedTransaction(call.Any())
	if err != nil {
		fail(err)
		return later{}, nil
	}
	t.stopDeadline()
	s.txn = nil
	s.finishing.Add(1)
	s.spawn(func() {
		defer s.finishing.Done()
		defer s.closeIfDrained()
		defer s.locking.Store(false)
		defer t.storage.Abort() // which does nothing after Finish
		if err := s.commit(call, t); err != nil {
			fail(err)
		}
	})
	return later{}, nil
}

func (s *session) votedTransaction(id any) (*transaction, error) {
	t, err := s.transaction(id)
	switch {
	case err != nil:
		return nil, err
	case t.failure != nil:
		return nil, t.failure
	case t.storage.Voted() == 0:
		return nil, errors.New("no vote stands")
	}
	return t, context.Cause(s.ctx) // it may have timed out, or its vote rested on a lost timeline
}

// commit completes even if the client disconnects. Only the transaction timeout, or the
// end of a shutdown's grace period, interrupts it. The outcome is then unknown.
func (s *session) commit(call *call, t *transaction) error {
	ctx, cancel := context.WithTimeout(s.life, s.storage.TransactionTimeout)
	defer cancel()
	tid := t.storage.Voted()
	s.out.beginFinish(tid)
	commit, err := t.storage.Finish(ctx)
	if err != nil {
		return err
	}
	s.commits.Add(1)
	var info zeoproto.Dict
	if size := s.info.add(commit.Created, commit.Size); commit.Created > 0 {
		info = size.dict()
	}
	s.out.sendFinished(call.id, tid, info)
	return nil
}

// abort accepts an id that it does not know: clients abort after a reconnect too.
func (s *session) abort(call *call) (any, error) {
	s.finishing.Wait() // an abort after an interrupted finish is answered after that finish
	if s.txn.is(call.Any()) {
		s.endTransaction()
	}
	s.answer(call, nil, nil)
	s.closeIfDrained()
	return later{}, nil
}
