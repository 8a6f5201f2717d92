// Package web serves a daemon's probes, metrics and status page over HTTP. It changes
// nothing, and the page loads nothing from elsewhere. Every route but the probes
// checks the host name and, if one is set, the token.
package web

import (
	"context"
	"embed"
	"errors"
	"io/fs"
	"log/slog"
	"net"
	"net/http"
	"sync"
	"time"

	"pgjsonb-storaged/cmd/pgjsonb-storaged/internal/status"
	"pgjsonb-storaged/internal/pg"
)

const (
	readyTimeout   = 3 * time.Second
	requestTimeout = 2 * time.Minute
	parallelReads  = 2 // of the object browser, each on a connection of its own
)

//go:embed page
var page embed.FS

// A Daemon is what the pages are about.
type Daemon interface {
	Summary() status.Daemon
	Ready(context.Context) error
}

// A Site serves one daemon. Set its exported fields before Serve.
type Site struct {
	Daemon    Daemon
	Databases map[string]*pg.DB // by storage
	Access    Access
	Log       *slog.Logger

	recent  recent
	classes classCache
	reads   chan struct{}
}

// Serve answers requests until ctx ends, and closes the listener.
func (s *Site) Serve(ctx context.Context, listener net.Listener) {
	s.reads = make(chan struct{}, parallelReads)
	server := &http.Server{
		Handler: s.routes(), BaseContext: func(net.Listener) context.Context { return ctx },
		ReadTimeout: 10 * time.Second, WriteTimeout: requestTimeout, IdleTimeout: time.Minute, MaxHeaderBytes: 64 << 10,
		ErrorLog: slog.NewLogLogger(s.Log.Handler(), slog.LevelWarn),
	}
	context.AfterFunc(ctx, func() { _ = server.Close() })
	var sampler sync.WaitGroup
	defer sampler.Wait()
	sampler.Go(func() { s.recent.run(ctx, s.Daemon) })
	if err := server.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
		s.Log.Error("HTTP has stopped", "error", err)
	}
}

func (s *Site) routes() http.Handler {
	files, _ := fs.Sub(page, "page") // fails only on a bad name
	guarded := http.NewServeMux()
	guarded.Handle("GET /", http.FileServerFS(files))
	guarded.Handle("GET /metrics", s.metrics())
	guarded.Handle("GET /api/daemon", apiHandler(s.daemon))
	guarded.Handle("GET /api/database", s.ofStorage(database))
	guarded.Handle("GET /api/classes", s.ofStorage(s.classes.get))
	guarded.Handle("GET /api/object", s.ofStorage(s.object))

	// The probes tell nothing but yes or no, so they need no token.
	all := http.NewServeMux()
	all.Handle("/", s.Access.guard(guarded))
	all.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { plain(w, http.StatusOK, "ok") })
	all.HandleFunc("GET /readyz", func(w http.ResponseWriter, r *http.Request) {
		ctx, cancel := context.WithTimeout(r.Context(), readyTimeout)
		defer cancel()
		if err := s.Daemon.Ready(ctx); err != nil {
			s.Log.Warn("not ready", "cause", err)
			plain(w, http.StatusServiceUnavailable, "not ready; the daemon's log says why")
			return
		}
		plain(w, http.StatusOK, "ready")
	})
	return all
}

func plain(w http.ResponseWriter, code int, text string) { http.Error(w, text, code) }
