package pack

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync/atomic"
	"time"

	"pgjsonb-storaged/internal/pg"
)

// A Schedule says when a daemon packs by itself.
type Schedule struct {
	Every time.Duration // since the end of the database's last pack; zero for never
	Keep  time.Duration // how far back the pack time lies
}

// A Packer runs a daemon's packs, which outlast the clients that ask for them.
type Packer struct {
	db       *pg.DB
	schedule Schedule
	log      *slog.Logger

	done, failed atomic.Int64
	busy         atomic.Bool
	requests     chan request // at most one waits: that of the caller who set busy
}

type request struct {
	before time.Time
	done   chan error
}

// NewPacker returns a packer, which does nothing until Run.
func NewPacker(db *pg.DB, schedule Schedule, log *slog.Logger) *Packer {
	return &Packer{db: db, schedule: schedule, log: log, requests: make(chan request, 1)}
}

// Start begins a pack. The channel gets its outcome, and need not be read.
func (p *Packer) Start(before time.Time) <-chan error {
	done := make(chan error, 1)
	if p.busy.CompareAndSwap(false, true) {
		p.requests <- request{before, done}
	} else {
		done <- ErrBusy
	}
	return done
}

// Stats tells whether a pack is running, and how the earlier ones ended.
func (p *Packer) Stats() (running bool, done, failed int64) {
	return p.busy.Load(), p.done.Load(), p.failed.Load()
}

// Run packs on request and on schedule, until ctx ends.
func (p *Packer) Run(ctx context.Context) {
	var check <-chan time.Time
	if p.schedule.Every > 0 {
		check = time.Tick(min(max(p.schedule.Every/10, 100*time.Millisecond), 10*time.Minute))
	}
	for {
		select {
		case <-ctx.Done():
			return
		case <-check:
			p.startIfDue(ctx)
		case r := <-p.requests:
			err := p.pack(ctx, r.before)
			p.busy.Store(false)
			r.done <- err
		}
	}
}

// The time of the last pack is kept in the database, so the schedule survives a
// restart and is shared by all daemons.
const dueSQL = `SELECT finished_at <= now() - $1::interval FROM pgjsonb_pack`

func (p *Packer) startIfDue(ctx context.Context) {
	var due bool
	if err := p.db.QueryRow(ctx, dueSQL, p.schedule.Every).Scan(&due); err != nil && ctx.Err() == nil {
		p.log.Warn("cannot tell whether a pack is due", "error", err)
	}
	if due {
		p.Start(time.Now().Add(-p.schedule.Keep))
	}
}

func (p *Packer) pack(ctx context.Context, before time.Time) error {
	started := time.Now()
	s, err := Pack(ctx, p.db, Options{Before: before})
	for _, note := range s.Notes {
		p.log.Warn("pack: " + note)
	}
	switch {
	case err == nil:
		p.done.Add(1)
		p.log.Info("packed", "before", before, "objects", s.Objects, "revisions", s.Revisions, "blobs", s.Blobs,
			"bytes", s.Bytes, "took", time.Since(started).Round(time.Millisecond))
	case !errors.Is(err, ErrBusy) && ctx.Err() == nil:
		p.failed.Add(1)
		p.log.Error("pack failed; the next one takes up its work", "error", err)
	}
	return err
}

const collectSQL = `UPDATE pgjsonb_pack SET collect_garbage = $1`

// SetGC records whether packs of the database may collect garbage, whoever asks for them.
func SetGC(ctx context.Context, db *pg.DB, on bool) error {
	if _, err := db.Exec(ctx, collectSQL, on); err != nil {
		return fmt.Errorf("set garbage collection: %w", err)
	}
	return nil
}

// GC returns what SetGC recorded.
func GC(ctx context.Context, db *pg.DB) (on bool, err error) {
	if err := db.QueryRow(ctx, settingsSQL).Scan(nil, &on, nil); err != nil {
		return false, fmt.Errorf("read the pack settings: %w", err)
	}
	return on, nil
}
