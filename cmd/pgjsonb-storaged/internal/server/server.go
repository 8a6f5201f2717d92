// Package server speaks ZEO's protocol to clients, on behalf of storages.
//
// Each connection is a session. One goroutine, the reader, reads its calls and looks
// them up in handlers (dispatch.go). Calls that may wait long, such as a vote or a
// blob download, run on other goroutines, so that the reader stays free.
//
// The order of messages on a connection keeps the client's cache right:
//
//   - Invalidations go out in tid order, and none is skipped.
//   - A load's reply is true as of the last tid that the client was sent.
//   - The reply to tpc_finish takes the place of that commit's invalidation.
//
// Every message leaves through the session's outbox, which owns that order.
// A session that cannot keep it closes its connection.
package server

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"pgjsonb-storaged/cmd/pgjsonb-storaged/internal/status"
	"pgjsonb-storaged/internal/pg"
	"pgjsonb-storaged/pack"
	"pgjsonb-storaged/storage"
	"pgjsonb-storaged/zeoproto"
)

// A Mount is a storage, and what else its clients can call on.
type Mount struct {
	DB      *pg.DB
	Storage *storage.Storage
	Packer  *pack.Packer          // nil if the storage is read-only
	Backups func() status.Backups // nil if the daemon knows of none
}

// A Server serves named storages. Set its exported fields before Serve.
type Server struct {
	Mounts     map[string]Mount
	Encoding   zeoproto.Encoding // offered in the handshake
	MaxClients int
	Version    string
	Started    time.Time
	AllowClear bool // clients may empty a database
	Log        *slog.Logger

	tls      atomic.Pointer[tls.Config] // nil for plain connections
	stopping atomic.Bool
	clients  atomic.Int64 // registered

	mu       sync.Mutex
	sessions map[*session]string // with the storage that each has registered for
}

// Serve accepts clients until ctx ends, and closes the listener. Clients that have
// voted are given time to finish; it returns when all are gone.
func (s *Server) Serve(ctx context.Context, listener net.Listener) {
	life, kill := context.WithCancelCause(context.WithoutCancel(ctx))
	defer kill(errShutdown)
	context.AfterFunc(ctx, func() {
		s.stopping.Store(true)
		_ = listener.Close()
	})

	var running sync.WaitGroup
	for {
		conn, err := listener.Accept()
		if errors.Is(err, net.ErrClosed) {
			break
		}
		if err != nil { // out of file descriptors, as a rule
			s.Log.Error("cannot accept a client", "error", err)
			time.Sleep(acceptPause)
			continue
		}
		if s.connections() >= s.MaxClients+maxGreeting {
			s.Log.Warn("turned a connection away: too many have yet to register", "client", conn.RemoteAddr().String())
			_ = conn.Close()
			continue
		}
		session := newSession(life, s, conn)
		s.track(session, "")
		running.Go(func() {
			defer s.forget(session)
			session.run()
		})
	}
	s.each(func(session *session, _ string) { session.drain() })
	defer time.AfterFunc(shutdownGrace, func() { kill(errShutdown) }).Stop()
	running.Wait()
}

func (s *Server) track(client *session, storage string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.sessions == nil {
		s.sessions = map[*session]string{}
	}
	s.sessions[client] = storage
}

func (s *Server) connections() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return len(s.sessions)
}

// admit takes one of the places for clients, which forget gives back.
func (s *Server) admit() error {
	if s.clients.Add(1) > int64(s.MaxClients) {
		s.clients.Add(-1)
		return fmt.Errorf("the daemon has its %d clients already: use another daemon, or raise --max-clients", s.MaxClients)
	}
	return nil
}

func (s *Server) forget(session *session) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.sessions[session] != "" {
		s.clients.Add(-1)
	}
	delete(s.sessions, session)
}

func (s *Server) each(visit func(session *session, storage string)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for session, storage := range s.sessions {
		visit(session, storage)
	}
}
