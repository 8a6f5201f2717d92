package server

import (
	"io"
	"sync"

	"pgjsonb-storaged/internal/zodb"
	"pgjsonb-storaged/zeoproto"
)

// The stock client appends a repeated download to what an interrupted one left, and
// keeps the result. So a blob up to wholeBlob goes in one write, and a daemon that
// stops lets downloads finish. Larger ones go in the chunks that it takes fastest.
const (
	wholeBlob = 4 << 20
	blobChunk = 112 << 10
)

type blobRevision struct {
	oid zodb.OID
	tid zodb.TID
}

// downloads puts a connection's requests for the same blob in a queue.
//
// A chunk names its blob, but not its request. So streams of different blobs may overlap,
// and streams of one blob may not. A client asks twice when its first read was interrupted.
// The order matters too: a client may take each new stream for that of its last request.
type downloads struct {
	mu   sync.Mutex
	last map[blobRevision]chan struct{} // closed when the newest request has been served
}

// join returns the end of the request that is ahead, or nil. The caller must call leave.
func (d *downloads) join(blob blobRevision) (ahead <-chan struct{}, leave func()) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.last == nil {
		d.last = map[blobRevision]chan struct{}{}
	}
	served := make(chan struct{})
	ahead = d.last[blob]
	d.last[blob] = served
	return ahead, func() {
		d.mu.Lock()
		defer d.mu.Unlock()
		if d.last[blob] == served {
			delete(d.last, blob)
		}
		close(served)
	}
}

// sendBlob streams a blob, and replies with the size and SHA-256 that it was committed with.
func (s *session) sendBlob(call *call) (any, error) {
	oid, tid := call.OID(), min(call.TID(), zodb.MaxTID)
	if err := call.Err(); err != nil {
		return nil, err
	}
	ahead, leave := s.downloads.join(blobRevision{oid, tid}) // here, in the order of arrival
	return s.answerLater(call, func() (any, error) {
		defer leave()
		if ahead != nil {
			select {
			case <-ahead:
			case <-s.ctx.Done():
				return nil, s.ctx.Err()
			}
		}
		blob, err := s.storage.Blobs.Open(s.ctx, oid, tid)
		if err != nil {
			return nil, err
		}
		defer blob.Close()
		if err := s.stream(oid, tid, blob.SectionReader); err != nil {
			return nil, err
		}
		return zeoproto.Tuple{blob.Size(), blob.Checksum()}, nil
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
