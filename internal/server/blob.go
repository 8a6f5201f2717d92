package server

import (
	"io"

	"pgjsonb-storaged/internal/zodb"
)

// The stock client appends a repeated download to what an interrupted one left, and
// keeps the result. So a blob up to wholeBlob goes in one write, and a daemon that
// stops lets downloads finish. Larger ones go in the chunks that it takes fastest.
const (
	wholeBlob = 4 << 20
	blobChunk = 112 << 10
)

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
		return nil, s.stream(oid, tid, blob.SectionReader)
	})
}

func (s *session) stream(oid zodb.OID, tid zodb.TID, blob *io.SectionReader) error {
	left := blob.Size()
	size := left
	if size > wholeBlob {
		size = blobChunk
	}
	buffer := make([]byte, size)
	for first, last := true, false; !last && s.ctx.Err() == nil; first = false {
		chunk := buffer[:min(left, size)]
		if _, err := io.ReadFull(blob, chunk); err != nil {
			return err
		}
		left -= int64(len(chunk))
		last = left == 0
		out := s.out
		out.send(func(zodb.TID) {
			if first {
				out.buf = out.encoding.AppendCall(out.buf, "receiveBlobStart", oid, tid)
			}
			out.buf = out.encoding.AppendCall(out.buf, "receiveBlobChunk", oid, tid, chunk)
			if last {
				out.buf = out.encoding.AppendCall(out.buf, "receiveBlobStop", oid, tid)
			}
		})
	}
	return s.ctx.Err()
}
