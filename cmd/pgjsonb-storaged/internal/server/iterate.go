package server

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"

	"pgjsonb-storaged/internal/zodb"
	"pgjsonb-storaged/storage"
	"pgjsonb-storaged/zeoproto"
)

const maxFirstIteratorID = 1 << 30

// iterators holds a client's open iterators, by the ids it knows them under.
type iterators struct {
	lastID       int64
	lastEvicted  int64 // the highest id that was closed to make room
	transactions map[int64]*storage.Iterator
	records      map[int64]*storage.Records
}

// add keeps an iterator. The stock client reports those it has dropped only when
// it next commits, so the oldest makes room; a client that goes on with that one
// gets an error.
func add[T any](all *iterators, kind *map[int64]T, iterator T) int64 {
	if all.lastID == 0 {
		// A client keeps its record iterators when it reconnects. The new connection must not
		// reuse their ids, or the client would mistake the end of another iterator for that of its own.
		all.lastID = rand.Int64N(maxFirstIteratorID)
		all.lastEvicted = all.lastID
	}
	if *kind == nil {
		*kind = map[int64]T{}
	}
	if len(*kind) >= maxIterators {
		oldest := slices.Min(slices.Collect(maps.Keys(*kind)))
		all.close(oldest)
		all.lastEvicted = max(all.lastEvicted, oldest)
	}
	all.lastID++
	(*kind)[all.lastID] = iterator
	return all.lastID
}

// find looks up an iterator. If the client itself finished or dropped it, the error is
// a KeyError, as in ZEO. If the server may have discarded it, the error says why.
func find[T any](all *iterators, kind map[int64]T, id int64, call *call) (T, error) {
	iterator, ok := kind[id]
	switch {
	case ok || call.Err() != nil:
		return iterator, call.Err()
	case all.lastEvicted < id && id <= all.lastID:
		return iterator, &zodb.KeyError{OID: zodb.OID(id)}
	}
	return iterator, fmt.Errorf("iterator %d is not open: a client keeps its %d newest, until it disconnects", id, maxIterators)
}

func (all *iterators) close(id int64) {
	if iterator, ok := all.transactions[id]; ok {
		iterator.Close()
	}
	delete(all.transactions, id)
	delete(all.records, id)
}

func (all *iterators) closeAll() {
	for id := range all.transactions {
		all.close(id)
	}
}

func (s *session) iteratorStart(call *call) (any, error) {
	start, bound := call.TID(), call.Any()
	stop := zodb.MaxTID
	if bound != nil {
		args := zeoproto.NewArgs([]any{bound})
		stop = args.TID()
		if args.Err() != nil {
			return nil, args.Err()
		}
	}
	if err := call.Err(); err != nil {
		return nil, err
	}
	iterator, err := s.storage.Iterate(s.ctx, start, stop)
	if err != nil {
		return nil, err
	}
	return add(&s.iterators, &s.iterators.transactions, iterator), nil
}

// advance returns an iterator's next transaction, and closes it after the last.
func (s *session) advance(call *call) (*storage.Iterator, *storage.LogEntry, error) {
	id := call.Int(0)
	iterator, err := find(&s.iterators, s.iterators.transactions, id, call)
	if err != nil {
		return nil, nil, err
	}
	txn, err := iterator.Next(s.ctx)
	if txn == nil && err == nil {
		s.iterators.close(id)
	}
	return iterator, txn, err
}

func (s *session) iteratorNext(call *call) (any, error) {
	_, txn, err := s.advance(call)
	if txn == nil {
		return nil, err
	}
	return zeoproto.Tuple{txn.TID, string(rune(txn.Status)), txn.User, txn.Description, s.extension(txn.Metadata)}, nil
}

func (s *session) iteratorRecordStart(call *call) (any, error) {
	id, tid := call.Int(0), call.TID()
	iterator, err := find(&s.iterators, s.iterators.transactions, id, call)
	if err != nil {
		return nil, err
	}
	records, err := iterator.Records(s.ctx, tid)
	if err != nil {
		return nil, err
	}
	return add(&s.iterators, &s.iterators.records, records), nil
}

func (s *session) iteratorRecordNext(call *call) (any, error) {
	id := call.Int(0)
	records, err := find(&s.iterators, s.iterators.records, id, call)
	if err != nil {
		return nil, err
	}
	record, err := records.Next(s.ctx)
	if err != nil {
		return nil, err
	}
	if record == nil {
		s.iterators.close(id)
		return nil, nil
	}
	return recordTuple(record), nil
}

func recordTuple(record *storage.Record) zeoproto.Tuple {
	var data any
	if record.Data != nil {
		data = record.Data
	}
	return zeoproto.Tuple{record.OID, record.TID, data, orNone(record.DataTxn)}
}

func (s *session) iteratorGC(call *call) (any, error) {
	for _, value := range call.Seq() {
		if id, ok := value.(int64); ok {
			s.iterators.close(id)
		}
	}
	return nil, call.Err()
}
