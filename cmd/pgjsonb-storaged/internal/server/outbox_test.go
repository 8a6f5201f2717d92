package server

import (
	"bytes"
	"context"
	"fmt"
	"net"
	"os"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"pgjsonb-storaged/internal/zodb"
	"pgjsonb-storaged/invalidation"
	"pgjsonb-storaged/schema"
	"pgjsonb-storaged/tests/pgtest/storagetest"
	"pgjsonb-storaged/zeoproto"
)

// A recordingConn keeps what is written to it.
type recordingConn struct {
	net.Conn
	written     bytes.Buffer
	hasDeadline bool
	beforeWrite func() error // may block or fail, as a client does
}

func (c *recordingConn) SetWriteDeadline(at time.Time) error {
	c.hasDeadline = !at.IsZero()
	return nil
}

func (c *recordingConn) Write(data []byte) (int, error) {
	if c.beforeWrite != nil {
		if err := c.beforeWrite(); err != nil {
			return 0, err
		}
	}
	return c.written.Write(data)
}

// An outboxTest is an outbox on a real feed. No pump runs unless the test starts one,
// so the test alone decides the order of commits and sends.
type outboxTest struct {
	*outbox
	t      *testing.T
	feed   *invalidation.Feed
	client *recordingConn
	ctx    context.Context // ends when the outbox fails
}

func newOutboxTest(t *testing.T) *outboxTest {
	t.Parallel()
	ctx, fail := context.WithCancelCause(t.Context())
	client := &recordingConn{}
	o := &outboxTest{
		outbox: &outbox{conn: client, encoding: zeoproto.Pickle, fail: fail},
		t:      t, feed: storagetest.New(t, schema.Free).Open().Feed(), client: client, ctx: ctx,
	}
	o.subscribe(o.feed)
	return o
}

// commit publishes commits, each of which changes the object with its tid's number.
func (o *outboxTest) commit(tids ...zodb.TID) {
	for _, tid := range tids {
		commit := &invalidation.Commit{TID: tid, Prev: o.feed.Last(), OIDs: []zodb.OID{zodb.OID(tid)}}
		require.NoError(o.t, o.feed.Publish(o.t.Context(), commit))
	}
}

// reply answers a call with the tid that a load would read at.
func (o *outboxTest) reply() {
	o.send(func(announced zodb.TID) { o.buf = o.encoding.AppendReply(o.buf, 1, announced) })
}

// requireSent checks what the client has received since the last check.
func (o *outboxTest) requireSent(want ...string) {
	o.t.Helper()
	var got []string
	for o.client.written.Len() > 0 {
		frame, err := zeoproto.ReadFrame(&o.client.written, maxFrame)
		require.NoError(o.t, err)
		got = append(got, o.describe(frame))
	}
	require.Equal(o.t, want, got)
}

func (o *outboxTest) describe(frame []byte) string {
	value, err := o.encoding.DecodeValue(frame)
	require.NoError(o.t, err)
	fields := zeoproto.NewArgs(zeoproto.NewArgs([]any{value}).Seq())
	_, _, method := fields.Any(), fields.Any(), fields.Text()
	switch method {
	case ".reply":
		return fmt.Sprintf("reply %d", uint64(fields.TID()))
	case "invalidateTransaction":
		args := zeoproto.NewArgs(fields.Seq())
		tid, oids := args.TID(), args.Seq()
		require.Len(o.t, oids, 1)
		require.Equal(o.t, zodb.OID(tid), zeoproto.NewArgs(oids).OID())
		return fmt.Sprintf("invalidate %d", uint64(tid))
	}
	return method
}

func TestOutbox_InvalidationsGoBeforeAReply(t *testing.T) {
	o := newOutboxTest(t)
	o.commit(1, 2)
	o.reply()
	o.reply()
	o.requireSent("invalidate 1", "invalidate 2", "reply 2", "reply 2")
}

func TestOutbox_ACommitDuringALoadFollowsItsReply(t *testing.T) {
	o := newOutboxTest(t)
	o.commit(1)
	o.send(func(announced zodb.TID) {
		o.commit(2)
		if o.mu.TryLock() {
			o.mu.Unlock()
			t.Error("the pump could send an invalidation between the load and its reply")
		}
		o.buf = o.encoding.AppendReply(o.buf, 1, announced)
	})
	o.reply()
	o.requireSent("invalidate 1", "reply 1", "invalidate 2", "reply 2")
}

func TestOutbox_AFinishsReplyTakesThePlaceOfItsInvalidation(t *testing.T) {
	o := newOutboxTest(t)
	o.beginFinish(2)
	o.commit(1, 2, 3)
	o.sendFinished(1, 2, zeoproto.Dict{{Key: "length", Value: 1}})
	o.requireSent("invalidate 1", "info", "reply 2", "invalidate 3")
}

func TestOutbox_ALoadAfterAFinishSeesItsCommit(t *testing.T) {
	o := newOutboxTest(t)
	o.beginFinish(1)
	o.commit(1)
	o.sendFinished(1, 1, nil)
	o.reply()
	o.requireSent("reply 1", "reply 1")
}

func TestOutbox_HoldsBackLaterCommitsDuringAFinish(t *testing.T) {
	o := newOutboxTest(t)
	o.beginFinish(2)
	o.commit(1, 2, 3)
	o.reply() // to another of the client's threads
	o.requireSent("invalidate 1", "reply 1")

	o.sendFinished(1, 2, nil)
	o.requireSent("reply 2", "invalidate 3")
	require.NoError(t, context.Cause(o.ctx))
}

func TestOutbox_ClosesIfTheFeedLacksTheFinishedCommit(t *testing.T) {
	o := newOutboxTest(t)
	o.beginFinish(2)
	o.commit(1, 3)
	o.sendFinished(1, 2, nil)
	require.ErrorContains(t, context.Cause(o.ctx), "the feed did not bring it in order")
	o.reply()
	o.requireSent()
}

func TestOutbox_ThePumpTellsAnIdleClient(t *testing.T) {
	o := newOutboxTest(t)
	ctx, stop := context.WithTimeout(t.Context(), time.Minute)
	defer stop()
	o.client.beforeWrite = func() error {
		stop()
		return nil
	}
	o.commit(1)
	o.pump(ctx)
	o.requireSent("invalidate 1")
}

func TestOutbox_WritesNothingAfterAFailedWrite(t *testing.T) {
	o := newOutboxTest(t)
	o.client.beforeWrite = func() error {
		require.True(t, o.client.hasDeadline, "a client that never reads would block the write for ever")
		o.client.beforeWrite = nil
		return os.ErrDeadlineExceeded
	}
	o.commit(1)
	o.sendRaw(make([]byte, 2*writePiece))
	require.ErrorIs(t, context.Cause(o.ctx), os.ErrDeadlineExceeded)
	o.reply() // the client would trust its cache, having missed commit 1
	require.Zero(t, o.client.written.Len())
}

func TestOutbox_ASlowClientIsClosedAndHoldsUpNoCommit(t *testing.T) {
	o := newOutboxTest(t)
	stuck, resume := make(chan struct{}), make(chan struct{})
	o.client.beforeWrite = func() error {
		o.client.beforeWrite = nil
		close(stuck)
		<-resume
		return nil
	}
	var sending sync.WaitGroup
	o.commit(1)
	sending.Go(o.reply)
	<-stuck

	oids := make([]zodb.OID, 1<<20)
	for tid := zodb.TID(2); tid < 10; tid++ {
		require.NoError(t, o.feed.Publish(t.Context(), &invalidation.Commit{TID: tid, Prev: tid - 1, OIDs: oids}))
	}
	require.ErrorIs(t, context.Cause(o.ctx), invalidation.ErrTooSlow)

	close(resume)
	sending.Wait()
	o.reply() // must not go out, since invalidations were dropped
	o.requireSent("invalidate 1", "reply 1")
}

func TestTryAnswer_DropsAResultThatACommitHasOutdated(t *testing.T) {
	o := newOutboxTest(t)
	s := &session{ctx: o.ctx, out: o.outbox}
	overtaken := func(announced zodb.TID) (any, error) {
		o.commit(1)
		return announced, nil
	}
	require.False(t, s.tryAnswer(&call{id: 1}, overtaken))
	require.True(t, s.tryAnswer(&call{id: 1}, announcedTID))
	o.requireSent("invalidate 1", "reply 1")
}
