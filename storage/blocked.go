package storage

import (
	"context"
	"time"

	"pgjsonb-storaged/internal/pg"
)

const (
	blockerCheck   = time.Second
	blockerTimeout = 5 * time.Second
	blockerRepeat  = time.Minute // how often the log repeats a cause that lasts
)

// reportBlockers tells the log and Stats what this process's commits wait for, whenever
// they make no progress.
func (s *Storage) reportBlockers(ctx context.Context) {
	var (
		commits  int64
		reported string
		logged   time.Time
	)
	for {
		select {
		case <-ctx.Done():
			return
		case <-time.After(blockerCheck):
		}
		before := commits
		commits = s.counters.commits.Load()
		cause := ""
		if commits == before && s.isWriting() {
			var err error
			cause, err = s.findBlockers(ctx)
			if err != nil {
				s.Log.Debug("cannot tell what commits wait for", "error", err) // the writers report an outage themselves
				continue
			}
		}
		s.counters.blockedBy.Store(&cause)
		switch {
		case cause != "" && (cause != reported || time.Since(logged) > blockerRepeat):
			s.Log.Warn("commits are waiting", "for", cause)
			logged = time.Now()
		case cause == "" && reported != "":
			s.Log.Info("commits wait no longer")
		}
		reported = cause
	}
}

// isWriting reports whether a vote is waiting, or a write is inside PostgreSQL. A client
// that dawdles after its vote does not count until it keeps another waiting.
func (s *Storage) isWriting() bool {
	return s.counters.waiting.Load() > 0 || s.counters.working.Load() > 0 || s.db.Writing()
}

// findBlockers asks on a connection of its own, since whatever blocks commits may have filled the pool.
func (s *Storage) findBlockers(ctx context.Context) (string, error) {
	ctx, cancel := context.WithTimeout(ctx, blockerTimeout)
	defer cancel()
	conn, err := s.db.Connect(ctx)
	if err != nil {
		return "", err
	}
	defer pg.Close(conn)
	return pg.Blockers(ctx, conn)
}
