package server

import (
	"errors"
	"fmt"

	"pgjsonb-storaged/internal/zodb"
	"pgjsonb-storaged/storage"
	"pgjsonb-storaged/zeoproto"
)

// shimVersion, in get_info, tells a client that the calls in this file exist.
// docs/protocol.md describes them.
const shimVersion = 1

// A reply of several records ends once it holds this many bytes.
const batchBytes = 4 << 20

var errClearForbidden = errors.New("this daemon does not let clients empty its database: start it with --allow-clear")

// loadMany omits the objects that it cannot load. The client then asks for each alone, and gets the error.
func (s *session) loadMany(call *call) (any, error) {
	values, before := call.Seq(), call.TID()
	oids, args := make([]zodb.OID, len(values)), zeoproto.NewArgs(values)
	for i := range oids {
		oids[i] = args.OID()
	}
	if err := errors.Join(call.Err(), args.Err()); err != nil {
		return nil, err
	}
	return asOf(func(announced zodb.TID) (any, error) {
		found, err := s.storage.LoadMany(s.ctx, oids, before, announced, batchBytes)
		list := make(zeoproto.List, len(found))
		for i, r := range found {
			list[i] = zeoproto.Tuple{r.OID, r.Data, r.TID, nil}
		}
		return list, err
	}), nil
}

// loadAhead answers as loadBefore does, and adds what the client may want next.
func (s *session) loadAhead(call *call) (any, error) {
	oid, before := call.OID(), call.TID()
	if err := call.Err(); err != nil {
		return nil, err
	}
	return asOf(func(announced zodb.TID) (any, error) {
		asked, err := s.loadAtSnapshot(oid, before, announced)
		if asked == nil {
			return zeoproto.Tuple{nil, nil}, err
		}
		var ahead zeoproto.Dict
		for _, r := range s.ahead.After(s.ctx, s.storage, asked, before, announced) {
			ahead = append(ahead, zeoproto.Item{Key: r.OID, Value: zeoproto.Tuple{r.Data, r.TID, nil}})
		}
		return zeoproto.Tuple{zeoproto.Tuple{asked.Data, asked.TID, orNone(asked.End)}, ahead}, nil
	}), nil
}

// nextTransaction returns an iterator's next transaction with its records.
// For a large transaction the records are None, and the client fetches them in batches.
func (s *session) nextTransaction(call *call) (any, error) {
	iterator, txn, err := s.advance(call)
	if txn == nil {
		return nil, err
	}
	header := zeoproto.Tuple{txn.TID, string(rune(txn.Status)), txn.User, txn.Description, txn.Extension}
	if txn.Size >= batchBytes {
		return zeoproto.Tuple{header, nil}, nil
	}
	records, err := iterator.Records(s.ctx, txn.TID)
	if err != nil {
		return nil, err
	}
	batch, err := s.recordBatch(records)
	if err != nil {
		return nil, err
	}
	if more, err := records.Next(s.ctx); more != nil || err != nil {
		return zeoproto.Tuple{header, nil}, err
	}
	return zeoproto.Tuple{header, batch}, nil
}

func (s *session) nextRecords(call *call) (any, error) {
	id := call.Int(0)
	records, err := find(&s.iterators, s.iterators.records, id, call)
	if err != nil {
		return nil, err
	}
	batch, err := s.recordBatch(records)
	if len(batch) == 0 && err == nil {
		s.iterators.close(id)
	}
	return batch, err
}

func (s *session) recordBatch(records *storage.Records) (zeoproto.List, error) {
	const overhead = 32 // of a record in the reply
	batch := zeoproto.List{}
	for size := 0; size < batchBytes; {
		record, err := records.Next(s.ctx)
		if record == nil {
			return batch, err
		}
		batch, size = append(batch, recordTuple(record)), size+len(record.Data)+overhead
	}
	return batch, nil
}

func restoreBlob(t *transaction, call *call) error { return restoreWith(t, call, t.endBlob) }

func restoreLostBlob(t *transaction, call *call) error {
	return restoreWith(t, call, func(oid zodb.OID) error {
		t.storage.AcceptLostBlob(oid)
		return nil
	})
}

func merged(t *transaction, call *call) error {
	key, data := call.Bytes(), call.Bytes()
	if err := t.check(call); err != nil {
		return err
	}
	return t.storage.Merged(key, data)
}

func (s *session) shimVote(call *call) (any, error) {
	return s.startVote(call, true, func(vote storage.Vote) any {
		undos := zeoproto.List{}
		for _, m := range vote.UndoMerges {
			undos = append(undos, zeoproto.Tuple{m.OID, m.Key, m.Undone, m.Previous, m.Current})
		}
		return zeoproto.Dict{
			{Key: "conflicts", Value: conflictList(vote.Conflicts)},
			{Key: "undos", Value: undos},
			{Key: "changed", Value: vote.Changed},
			{Key: "tid", Value: vote.TID},
			{Key: "token", Value: vote.Token},
			{Key: "timeout", Value: s.storage.TransactionTimeout.Seconds()},
		}
	})
}

// committed answers True, False, or None if nobody can know any more.
func (s *session) committed(call *call) (any, error) {
	tid, token := call.TID(), call.Int(0)
	if err := call.Err(); err != nil {
		return nil, err
	}
	return s.answerLater(call, func() (any, error) { // it waits for the commit lock
		committed, known, err := s.storage.Committed(s.ctx, tid, token)
		if !known {
			return nil, err
		}
		return committed, nil
	})
}

func (s *session) zapAll(call *call) (any, error) {
	switch {
	case s.readOnly:
		return nil, zodb.ErrReadOnly
	case !s.server.AllowClear:
		return nil, errClearForbidden
	case s.txn != nil:
		return nil, fmt.Errorf("%w: end it before emptying the database", zodb.ErrTransaction)
	}
	return s.answerLater(call, func() (any, error) {
		s.log.Warn("emptying the database at a client's request", "storage", s.name)
		return nil, s.mount.Packer.Clear(s.ctx)
	})
}
