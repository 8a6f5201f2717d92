package server

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"runtime/debug"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"pgjsonb-storaged/storage"
	"pgjsonb-storaged/zeoproto"
)

var errShutdown = errors.New("the daemon is stopping")

// A session is one client's connection. One goroutine reads and dispatches its
// calls, and owns every field that does not say otherwise.
type session struct {
	server *Server
	life   context.Context         // ends when the shutdown's grace period is over
	ctx    context.Context         // ends with the connection
	close  context.CancelCauseFunc // for any goroutine; never blocks
	conn   net.Conn                // below TLS
	in     *bufio.Reader
	out    *outbox
	log    *slog.Logger

	workers    sync.WaitGroup
	background chan struct{} // bounds the calls that run beside the reader
	downloads  downloads     // for any goroutine

	// Set by register, and then constant.
	name     string
	mount    Mount
	storage  *storage.Storage
	readOnly bool

	txn       *transaction
	aside     aside
	finishing sync.WaitGroup // the last transaction, while it is being committed
	iterators iterators
	ahead     storage.ReadAhead
	oidBatch  int64

	since    time.Time
	label    atomic.Pointer[string]
	lost     atomic.Pointer[lostTIDs]
	commits  atomic.Int64
	info     sharedSize  // for any goroutine
	locking  atomic.Bool // the client's transaction holds the commit lock
	draining atomic.Bool // close as soon as nothing is under way
}

func newSession(life context.Context, server *Server, conn net.Conn) *session {
	ctx, cancel := context.WithCancelCause(life)
	context.AfterFunc(ctx, func() { hangUp(conn, context.Cause(ctx)) })
	s := &session{
		since:  time.Now(),
		server: server, life: life, ctx: ctx, close: cancel, conn: conn, in: bufio.NewReaderSize(conn, 32<<10),
		out:        &outbox{conn: conn, encoding: server.Encoding, fail: cancel},
		log:        server.Log.With("client", conn.RemoteAddr().String()),
		background: make(chan struct{}, maxBackground),
	}
	s.label.Store(new(""))
	return s
}

// hangUp ends a connection. A closed socket answers any input with a reset, and drops
// what it had yet to deliver: the end of a blob, or the reply to tpc_finish. So a
// daemon that stops closes only its own half, and gives the client a moment.
func hangUp(conn net.Conn, cause error) {
	half, ok := conn.(interface{ CloseWrite() error })
	if ok && errors.Is(cause, errShutdown) && half.CloseWrite() == nil {
		time.AfterFunc(shutdownLinger, func() { _ = conn.Close() })
		return
	}
	_ = conn.Close()
}

func (s *session) run() {
	s.recoverPanic(func() { s.close(s.serveCalls()) })
	s.endTransaction() // first, since it may hold the commit lock
	s.aside.waitUntil(0)
	s.iterators.closeAll()
	s.workers.Wait()
	s.out.unsubscribe()
	_, _ = io.Copy(io.Discard, s.conn) // until the client or hangUp closes it

	switch cause := context.Cause(s.ctx); {
	case !isOrdinaryClose(cause):
		s.log.Warn("closed a connection", "label", *s.label.Load(), "cause", cause)
	case s.storage != nil:
		s.log.Info("client left", "label", *s.label.Load())
	}
}

func (s *session) serveCalls() error {
	deadline := time.Now().Add(greetingTimeout)
	_ = s.conn.SetDeadline(deadline) // a failure shows in the next read
	if config := s.server.tls.Load(); config != nil {
		if err := s.startTLS(config, deadline); err != nil {
			return err
		}
	}
	if err := s.greet(); err != nil {
		return err
	}
	for s.ctx.Err() == nil {
		message, err := s.read()
		if err != nil || s.ctx.Err() != nil {
			return err
		}
		s.route(message)
	}
	return nil
}

func (s *session) read() (zeoproto.Message, error) {
	limit := maxFrame
	if s.storage == nil {
		limit = maxGreetingFrame
	}
	frame, err := zeoproto.ReadFrame(s.in, limit)
	if err != nil {
		return zeoproto.Message{}, err
	}
	return s.out.encoding.Decode(frame)
}

// spawn runs work on another goroutine than the reader. The session waits for it before it ends.
func (s *session) spawn(work func()) { s.workers.Go(func() { s.recoverPanic(work) }) }

// recoverPanic runs work. A panic closes this session only, and the others go on.
func (s *session) recoverPanic(work func()) {
	defer func() {
		if fault := recover(); fault != nil {
			s.log.Error("internal error; please report it", "panic", fault, "stack", string(debug.Stack()))
			s.close(fmt.Errorf("internal error: %v", fault))
		}
	}()
	work()
}

// drain closes the session now, or when its voted transaction and its downloads end.
func (s *session) drain() {
	s.draining.Store(true)
	s.closeIfDrained()
}

func (s *session) closeIfDrained() {
	if s.draining.Load() && !s.locking.Load() && len(s.background) == 0 {
		s.close(errShutdown)
	}
}

// isOrdinaryClose reports whether a connection ended in an everyday way.
func isOrdinaryClose(cause error) bool {
	return errors.Is(cause, errShutdown) || errors.Is(cause, errAnswered) || cause == io.EOF || //nolint:errorlint // wrapped, it is a cut frame
		errors.Is(cause, syscall.ECONNRESET) || errors.Is(cause, syscall.EPIPE)
}
