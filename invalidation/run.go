package invalidation

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"strconv"
	"sync"
	"time"

	"github.com/jackc/pgx/v5"

	"pgjsonb-storaged/internal/pg"
	"pgjsonb-storaged/internal/zodb"
)

// Channel is where each commit's tid is sent, in decimal.
const Channel = "zodb_invalidations"

const (
	pollInterval     = time.Second            // the delay when NOTIFY does not arrive
	fastPollInterval = 100 * time.Millisecond // the delay while LISTEN fails, as it does on a standby
	pingInterval     = 5 * time.Second        // finds a LISTEN connection that has stalled
	readTimeout      = 20 * time.Second       // how long clients are kept while the log cannot be read
)

// Run keeps the feed up to date until ctx ends.
func (f *Feed) Run(ctx context.Context) {
	wake := make(chan struct{}, 1)
	var listener sync.WaitGroup
	defer listener.Wait()
	listener.Go(func() { f.keepListening(ctx, wake) })

	for {
		pause := fastPollInterval
		if f.listening.Load() {
			pause = pollInterval
		}
		select {
		case <-ctx.Done():
			return
		case <-wake:
		case <-time.After(pause):
		}
		f.follow(ctx)
	}
}

// follow reads the log once. If that fails, it closes every subscription, so that clients
// reconnect elsewhere. Otherwise they would trust their caches while other daemons commit.
func (f *Feed) follow(ctx context.Context) {
	bounded, cancel := context.WithTimeout(ctx, readTimeout)
	defer cancel()
	if err := f.Sync(bounded); err != nil && ctx.Err() == nil {
		f.log.Error("cannot follow commits; closing all clients", "error", err)
		f.mu.Lock()
		defer f.mu.Unlock()
		f.closeAll(err)
	}
}

func (f *Feed) keepListening(ctx context.Context, wake chan<- struct{}) {
	warned := false
	for {
		err := f.listen(ctx, wake, func() { warned = false })
		if ctx.Err() != nil {
			return
		}
		level, pause := slog.LevelWarn, pollInterval
		if pg.Code(err) == pg.ReadOnlyTransaction { // a standby, until it is promoted
			level, pause = slog.LevelInfo, time.Minute
		}
		if !warned {
			f.log.Log(ctx, level, "cannot LISTEN; polling for commits meanwhile", "error", err)
			warned = true
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(pause):
		}
	}
}

func (f *Feed) listen(ctx context.Context, wake chan<- struct{}, listening func()) error {
	conn, err := f.db.Connect(ctx)
	if err != nil {
		return err
	}
	defer pg.Close(conn)
	if err := subscribe(ctx, conn); err != nil {
		return err
	}
	listening()
	f.listening.Store(true)
	defer f.listening.Store(false)
	for {
		select {
		case wake <- struct{}{}: // the first time, for what was committed before LISTEN
		default:
		}
		if err := f.awaitNotification(ctx, conn); err != nil {
			return err
		}
	}
}

// subscribe runs LISTEN. Repeating it does no harm, so it also serves as the ping.
func subscribe(ctx context.Context, conn *pgx.Conn) error {
	ctx, cancel := context.WithTimeout(ctx, pingInterval)
	defer cancel()
	if _, err := conn.Exec(ctx, "LISTEN "+Channel); err != nil {
		return fmt.Errorf("listen: %w", err)
	}
	return nil
}

// awaitNotification returns at a notification that the feed has not already acted on.
func (f *Feed) awaitNotification(ctx context.Context, conn *pgx.Conn) error {
	for {
		quiet, cancel := context.WithTimeout(ctx, pingInterval)
		notification, err := conn.WaitForNotification(quiet)
		cancel()
		switch {
		case err == nil:
			if !f.alreadyHandled(notification.Payload) {
				return nil
			}
		case errors.Is(err, context.DeadlineExceeded) && ctx.Err() == nil:
			if err := subscribe(ctx, conn); err != nil {
				return err
			}
		default:
			return err
		}
	}
}

func (f *Feed) alreadyHandled(payload string) bool {
	tid, err := strconv.ParseUint(payload, 10, 63)
	return err == nil && tid != 0 && (tid == f.expected.Load() || zodb.TID(tid) <= f.Last())
}
