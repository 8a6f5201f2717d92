package backup

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"time"

	"pgjsonb-storaged/cmd/pgjsonb-storaged/internal/status"
)

// After a failure, the next try comes this soon, unless backups are due more often anyway.
const retryAfter = 5 * time.Minute

// A Schedule makes a daemon's backups. It goes by the folder's manifest, so a restart does not
// reset it, and a backup that anybody else has made there counts.
type Schedule struct {
	Backup    Backup
	Every     time.Duration // zero to make none, and only report on the folder
	FullEvery time.Duration // zero to go on with a chain for as long as it can
	Log       *slog.Logger

	failedAt time.Time

	mu    sync.Mutex
	state status.Backups
}

// Status tells how the backups stand. It does not touch the disk.
func (s *Schedule) Status() status.Backups {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.state
}

func (s *Schedule) update(change func(*status.Backups)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	change(&s.state)
}

// Run makes backups until ctx ends.
func (s *Schedule) Run(ctx context.Context) {
	pause := time.Minute
	if s.Every > 0 {
		pause = min(max(s.Every/10, 100*time.Millisecond), pause)
	}
	for {
		chain, err := s.look(ctx)
		if s.isDue(chain) {
			if err == nil {
				err = s.backUp(ctx, chain)
			}
			s.report(ctx, err)
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(pause):
		}
	}
}

// look returns the folder's newest chain, or nil if that is not of this database as it is now.
func (s *Schedule) look(ctx context.Context) (*Chain, error) {
	id, epoch, err := s.Backup.Storage.Identity(ctx)
	if err != nil {
		return nil, err // the age goes on counting from what was last seen
	}
	var chain *Chain
	manifest, err := ReadManifest(s.Backup.Dir)
	if errors.Is(err, ErrNoBackups) {
		err = nil
	} else if err == nil {
		chain = manifest.Newest()
	}
	if chain != nil && (chain.Database != id || chain.Epoch != epoch) {
		chain = nil
	}
	s.update(func(state *status.Backups) {
		state.LastGood = time.Time{}
		if chain != nil {
			state.LastGood = chain.End().Confirmed
		}
	})
	return chain, err
}

func (s *Schedule) isDue(chain *Chain) bool {
	if s.Every == 0 || time.Since(s.failedAt) < min(s.Every, retryAfter) {
		return false
	}
	if chain == nil {
		return true
	}
	age := time.Since(chain.End().Confirmed)
	return age >= s.Every || age < -s.Every // the clock has been set back
}

func (s *Schedule) backUp(ctx context.Context, chain *Chain) error {
	s.update(func(state *status.Backups) { state.Running = true })
	defer s.update(func(state *status.Backups) { state.Running = false })
	backup, started := s.Backup, time.Now()
	backup.Full = s.FullEvery > 0 && chain != nil && time.Since(chain.Runs[0].Time) >= s.FullEvery
	result, err := backup.Run(ctx)
	if err != nil {
		return err
	}
	s.update(func(state *status.Backups) { state.LastGood = result.Run.Confirmed })
	for _, note := range result.Notes {
		s.Log.Warn("backup: " + note)
	}
	if !result.Idle {
		s.Log.Info("backed up", "part", result.Run.Part.Name, "last_tid", result.Run.Last, "full_because", result.Reason,
			"bytes", result.Run.Part.Size+result.Run.BlobBytes, "removed", result.Removed, "took", time.Since(started).Round(time.Millisecond))
	}
	return nil
}

func (s *Schedule) report(ctx context.Context, err error) {
	switch {
	case err == nil:
		s.update(func(state *status.Backups) { state.Problem = "" })
	case ctx.Err() != nil || errors.Is(err, ErrBusy) || errors.Is(err, ErrEmpty): // the age still tells
	default:
		s.failedAt = time.Now()
		s.update(func(state *status.Backups) { state.Failed, state.Problem = state.Failed+1, err.Error() })
		s.Log.Error("backup failed; the earlier ones are still good", "error", err, "next_try", min(s.Every, retryAfter))
	}
}
