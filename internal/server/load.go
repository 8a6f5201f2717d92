package server

import (
	"errors"
	"io"

	"pgjsonb-storaged/internal/zodb"
	"pgjsonb-storaged/storage"
	"pgjsonb-storaged/zeoproto"
)

// The stock client opens its file anew for each chunk, so they are large.
const blobChunk = 1 << 20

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
		revision, err := s.storage.LoadBefore(s.ctx, oid, before, announced)
		if revision == nil {
			return nil, err
		}
		return zeoproto.Tuple{revision.Data, revision.TID, orNone(revision.End)}, nil
	}), nil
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

func (s *session) sendBlob(call *call) (any, error) {
	oid, tid := call.OID(), min(call.TID(), zodb.MaxTID)
	if err := call.Err(); err != nil {
		return nil, err
	}
	return s.answerLater(call, func() (any, error) {
		blob, err := s.storage.Blobs.Open(s.ctx, oid, tid)
		if err != nil {
			return nil, err
		}
		defer blob.Close()
		s.out.sendCall("receiveBlobStart", oid, tid)
		for chunk := make([]byte, 64<<10); s.ctx.Err() == nil; {
			n, err := blob.Read(chunk)
			if n > 0 {
				s.out.sendCall("receiveBlobChunk", oid, tid, chunk[:n])
			}
			if errors.Is(err, io.EOF) {
				s.out.sendCall("receiveBlobStop", oid, tid)
				return nil, nil
			}
			if err != nil {
				return nil, err
			}
			if n == len(chunk) && n < blobChunk {
				chunk = make([]byte, blobChunk)
			}
		}
		return nil, s.ctx.Err()
	})
}
