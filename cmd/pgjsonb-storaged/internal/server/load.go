package server

import (
	"pgjsonb-storaged/internal/zodb"
	"pgjsonb-storaged/storage"
	"pgjsonb-storaged/zeoproto"
)

// orNone gives None for the zero tid.
func orNone(tid zodb.TID) any {
	if tid == 0 {
		return nil
	}
	return tid
}

func (s *session) loadBefore(call *call) (any, error) {
	oid, before := call.OID(), call.TID()
	if err := call.Err(); err != nil {
		return nil, err
	}
	return asOf(func(announced zodb.TID) (any, error) {
		revision, err := s.loadAtSnapshot(oid, before, announced)
		if revision == nil {
			return nil, err
		}
		return zeoproto.Tuple{revision.Data, revision.TID, orNone(revision.End)}, nil
	}), nil
}

// loadAtSnapshot returns the revision that was current just before a tid, or nil.
func (s *session) loadAtSnapshot(oid zodb.OID, before, announced zodb.TID) (*storage.Revision, error) {
	if lost, err := s.isLost(before); lost || err != nil {
		return nil, err
	}
	return s.storage.LoadBefore(s.ctx, oid, before, announced)
}

func (s *session) loadSerial(call *call) (any, error) {
	oid, tid := call.OID(), call.TID()
	if err := call.Err(); err != nil {
		return nil, err
	}
	return s.storage.LoadSerial(s.ctx, oid, tid)
}

// current returns the object's revision as of the last tid announced.
func (s *session) current(oid zodb.OID, announced zodb.TID) (*storage.Revision, error) {
	revision, err := s.storage.LoadBefore(s.ctx, oid, zodb.MaxTID, announced)
	if revision == nil && err == nil {
		err = &zodb.KeyError{OID: oid}
	}
	return revision, err
}

func (s *session) getTid(call *call) (any, error) {
	oid := call.OID()
	if err := call.Err(); err != nil {
		return nil, err
	}
	return asOf(func(announced zodb.TID) (any, error) {
		revision, err := s.current(oid, announced)
		if err != nil {
			return nil, err
		}
		return revision.TID, nil
	}), nil
}

func (s *session) recordIternext(call *call) (any, error) {
	from := zodb.OID(call.TID()) // eight bytes, or None for the start
	if err := call.Err(); err != nil {
		return nil, err
	}
	record, err := s.storage.CurrentFrom(s.ctx, from)
	if err != nil {
		return nil, err
	}
	// The reply may name only a tid that has been announced.
	if feed := s.storage.Feed(); record.TID > feed.Last() {
		if err := feed.Sync(s.ctx); err != nil {
			return nil, err
		}
	}
	var next any
	if record.More {
		next = record.Next
	}
	return zeoproto.Tuple{record.OID, record.TID, record.Data, next}, nil
}
