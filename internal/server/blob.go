package server

import (
	"bufio"
	"bytes"
	"errors"
	"io"

	"pgjsonb-storaged/internal/zodb"
)

// The stock client appends a repeated download to what an interrupted one left, and
// keeps the result. So a blob goes in as few chunks as memory allows, its last
// chunk leaves with its end, and a daemon that stops lets downloads finish.
const blobChunk = 4 << 20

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
		return nil, s.stream(oid, tid, bufio.NewReader(blob))
	})
}

func (s *session) stream(oid zodb.OID, tid zodb.TID, blob *bufio.Reader) error {
	var chunk bytes.Buffer
	for first, last := true, false; !last && s.ctx.Err() == nil; first = false {
		chunk.Reset()
		_, err := io.CopyN(&chunk, blob, blobChunk)
		if err == nil {
			_, err = blob.Peek(1)
		}
		if last = errors.Is(err, io.EOF); err != nil && !last {
			return err
		}
		out := s.out
		out.send(func(zodb.TID) {
			if first {
				out.buf = out.encoding.AppendCall(out.buf, "receiveBlobStart", oid, tid)
			}
			out.buf = out.encoding.AppendCall(out.buf, "receiveBlobChunk", oid, tid, chunk.Bytes())
			if last {
				out.buf = out.encoding.AppendCall(out.buf, "receiveBlobStop", oid, tid)
			}
		})
	}
	return s.ctx.Err()
}
