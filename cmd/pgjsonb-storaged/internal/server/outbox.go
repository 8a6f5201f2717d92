package server

import (
	"context"
	"fmt"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"pgjsonb-storaged/internal/zodb"
	"pgjsonb-storaged/invalidation"
	"pgjsonb-storaged/zeoproto"
)

// keptBuffer is the largest buffer that an idle connection holds on to.
const keptBuffer = 256 << 10

// An outbox is the only writer to a connection. Every send begins with the pending
// invalidations, so a reply never overtakes one.
//
// Its methods return no errors: a failure ends the session, through fail.
type outbox struct {
	conn     net.Conn
	encoding zeoproto.Encoding
	fail     func(cause error)

	// The tid of the client's own commit while tpc_finish runs, or zero. The reply announces
	// that commit. Until then, neither it nor a later one may go out as an invalidation.
	finishing atomic.Uint64

	mu        sync.Mutex
	commits   *invalidation.Subscription
	announced zodb.TID // the last tid that the client has been sent
	buf       []byte
	broken    bool
}

func (o *outbox) subscribe(feed *invalidation.Feed) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.commits, o.announced = feed.Subscribe(o.fail)
}

func (o *outbox) unsubscribe() {
	if o.commits != nil {
		o.commits.Close()
	}
}

// pump sends invalidations while nothing else is being sent.
func (o *outbox) pump(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-o.commits.Wake():
			o.send(func(zodb.TID) {})
		}
	}
}

// send runs compose, which appends to buf, after the invalidations that are due.
// No later commit is announced until what it appended has been written, so it may
// read the database as of the tid that it is given.
func (o *outbox) send(compose func(announced zodb.TID)) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.appendInvalidations()
	if !o.broken {
		compose(o.announced)
		o.flush()
	}
}

func (o *outbox) sendRaw(data []byte) {
	o.send(func(zodb.TID) { o.buf = append(o.buf, data...) })
}

func (o *outbox) sendFrame(payload []byte) { o.sendRaw(zeoproto.AppendFrame(nil, payload)) }

func (o *outbox) sendCall(method string, args ...any) {
	o.send(func(zodb.TID) { o.buf = o.encoding.AppendCall(o.buf, method, args...) })
}

// beginFinish must come before the COMMIT of tid, and sendFinished after it.
func (o *outbox) beginFinish(tid zodb.TID) { o.finishing.Store(uint64(tid)) }

// sendFinished puts the reply to tpc_finish in the place of its commit's invalidation.
func (o *outbox) sendFinished(id any, tid zodb.TID, info zeoproto.Dict) {
	o.send(func(zodb.TID) {
		own, err := o.commits.TakeWhile(func(next zodb.TID) bool { return next <= tid })
		if err != nil || len(own) != 1 || own[0].TID != tid {
			o.abandon(fmt.Errorf("commit %s is durable, but the feed did not bring it in order", tid))
			return
		}
		if info != nil {
			o.buf = o.encoding.AppendCall(o.buf, "info", info)
		}
		o.buf = o.encoding.AppendReply(o.buf, id, tid)
		o.announced = tid
		o.finishing.Store(0)
		o.appendInvalidations()
	})
}

// appendInvalidations moves the pending invalidations to buf. The caller holds mu.
func (o *outbox) appendInvalidations() {
	if o.commits == nil {
		return
	}
	// Read finishing inside the callback, where no commit can be queued. If it were read
	// earlier, the client's own commit could begin and arrive in between.
	due, err := o.commits.TakeWhile(func(tid zodb.TID) bool {
		finishing := zodb.TID(o.finishing.Load())
		return finishing == 0 || tid < finishing
	})
	if err != nil {
		o.abandon(err)
	}
	for _, commit := range due {
		o.buf = o.encoding.AppendCall(o.buf, "invalidateTransaction", commit.TID, commit.OIDs)
		o.announced = commit.TID
		if len(o.buf) > writePiece {
			o.flush()
		}
	}
}

func (o *outbox) flush() {
	for piece := range slices.Chunk(o.buf, writePiece) {
		if o.broken {
			break
		}
		_ = o.conn.SetWriteDeadline(time.Now().Add(writeTimeout)) // a failure shows in the write
		if _, err := o.conn.Write(piece); err != nil {
			o.abandon(err)
		}
	}
	o.buf = o.buf[:0]
	if cap(o.buf) > keptBuffer {
		o.buf = nil
	}
}

// abandon sees to it that nothing more is written. The caller holds mu.
func (o *outbox) abandon(cause error) {
	o.broken = true
	o.fail(cause)
}
