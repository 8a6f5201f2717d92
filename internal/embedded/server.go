// Package embedded runs a private PostgreSQL inside a data directory.
//
// Any number of processes may use one directory at once: the first starts the
// server, the others join it, and the last to close stops it. The server
// outlives a user that is killed, and the next one adopts it. It listens on a
// Unix socket only, in a directory that nobody else can enter.
//
// In this package, a "user" of the server is a process with an open Server, and an
// "account" is a user of the operating system. The cluster's "home" is the folder
// that holds PostgreSQL's data, its log and the lock files. The "gate" is the lock
// that a user holds while it starts, joins, leaves or stops the server.
package embedded

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"sync"
	"syscall"
	"time"
)

const (
	watchInterval = time.Second
	stopTimeout   = 5 * time.Minute // the final checkpoint can be long
)

// A Server is one user's hold on a running private PostgreSQL.
type Server struct {
	cluster   *cluster
	socketDir string
	users     *os.File // locked shared for as long as this Server is open
	stopWatch func()
	closeOnce sync.Once
	closeErr  error
}

// Exists reports whether dataDir holds a fully created cluster.
func Exists(dataDir string) bool {
	_, err := os.Stat(filepath.Join(dataDir, homeName, dataName, "PG_VERSION"))
	// A cluster that belongs to somebody else is still there; Start says why it can't be used.
	return err == nil || errors.Is(err, os.ErrPermission)
}

// Start creates, starts or joins the cluster under dataDir/postgres and returns
// once it accepts connections. ctx bounds only the start.
func Start(ctx context.Context, dataDir string, log *slog.Logger) (*Server, error) {
	return StartWith(ctx, dataDir, log, nil)
}

// StartWith is Start with further PostgreSQL settings, each "name=value". They
// have no effect on a server that is already running.
func StartWith(ctx context.Context, dataDir string, log *slog.Logger, settings []string) (*Server, error) {
	s, err := start(ctx, dataDir, log, settings)
	if err != nil {
		return nil, fmt.Errorf("embedded PostgreSQL in %s: %w", dataDir, err)
	}
	return s, nil
}

func start(ctx context.Context, dataDir string, log *slog.Logger, settings []string) (*Server, error) {
	c, err := openCluster(dataDir, log, settings)
	if err != nil {
		return nil, err
	}
	// Users come and go only under the gate, so the last one out cannot stop
	// the server under a newcomer.
	gate, err := c.lock(ctx, gateLock, syscall.LOCK_EX)
	if err != nil {
		return nil, err
	}
	defer release(gate)

	s := &Server{cluster: c}
	s.users, err = c.lock(ctx, usersLock, syscall.LOCK_SH)
	if err != nil {
		return nil, err
	}
	if err := s.join(ctx); err != nil {
		return nil, errors.Join(err, s.leave())
	}
	watchCtx, cancel := context.WithCancel(context.WithoutCancel(ctx))
	var watcher sync.WaitGroup
	watcher.Go(func() { s.watch(watchCtx) })
	s.stopWatch = func() { cancel(); watcher.Wait() }
	return s, nil
}

func (s *Server) join(ctx context.Context) error {
	if err := s.cluster.createIfMissing(ctx); err != nil {
		return err
	}
	var err error
	s.socketDir, err = s.cluster.socketDir()
	if err != nil {
		return err
	}
	if err := s.cluster.writeServiceFile(); err != nil {
		return err
	}
	return s.cluster.ensureRunning(ctx, s.DSN())
}

// watch starts PostgreSQL again if it dies: no init system looks after it.
func (s *Server) watch(ctx context.Context) {
	for pause := watchInterval; sleep(ctx, pause) == nil; {
		if err := s.restartIfDead(ctx); err != nil && ctx.Err() == nil {
			s.cluster.log.Error("cannot restart the embedded PostgreSQL", "error", err)
			pause = min(2*pause, time.Minute)
		} else {
			pause = watchInterval
		}
	}
}

func (s *Server) restartIfDead(ctx context.Context) error {
	// A link to the socket may lie in /tmp, which many systems sweep.
	if _, err := s.cluster.socketDir(); err != nil {
		return err
	}
	if alive, err := s.cluster.held(aliveLock); err != nil || alive {
		return err
	}
	gate, err := s.cluster.lock(ctx, gateLock, syscall.LOCK_EX)
	if err != nil {
		return err
	}
	defer release(gate)
	return s.cluster.ensureRunning(ctx, s.DSN())
}

// Close lets go of the server, and stops it if nobody else uses it.
func (s *Server) Close() error {
	s.closeOnce.Do(func() {
		s.stopWatch()
		// Another user holds the gate for as long as a crash recovery takes.
		ctx, cancel := context.WithTimeout(context.Background(), stopTimeout)
		defer cancel()
		gate, err := s.cluster.lock(ctx, gateLock, syscall.LOCK_EX)
		if err == nil {
			err = s.leave()
			release(gate)
		} else {
			release(s.users)
		}
		if err != nil {
			s.closeErr = fmt.Errorf("stop embedded PostgreSQL in %s: %w", s.cluster.home, err)
		}
	})
	return s.closeErr
}

// leave gives up this user's hold, and stops the server if it was the last. The caller must hold the gate.
func (s *Server) leave() error {
	release(s.users)
	if others, err := s.cluster.held(usersLock); err != nil || others {
		return err
	}
	ctx, cancel := context.WithTimeout(context.Background(), stopTimeout)
	defer cancel()
	if err := s.cluster.stop(ctx); err != nil {
		return err
	}
	s.cluster.removeSocketLink(s.socketDir)
	return nil
}

func sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-ctx.Done():
		return ctx.Err()
	case <-time.After(d):
		return nil
	}
}
