package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/spf13/pflag"

	"pgjsonb-storaged/cmd/pgjsonb-storaged/internal/config"
	"pgjsonb-storaged/cmd/pgjsonb-storaged/internal/moment"
	"pgjsonb-storaged/internal/zodb"
	"pgjsonb-storaged/storage"
)

// momentFlag adds a flag that takes a point in time. It is never read from the
// environment or a file, where an old value could be forgotten.
func momentFlag(flags *pflag.FlagSet, at *moment.Moment, name, usage string) {
	flags.Var(at, name, usage+": "+moment.Forms)
	config.CommandLineOnly(flags, name)
}

// holdPast keeps the database's state at a moment from being pruned, until the result is closed.
// Its errors say which moments there are.
func holdPast(ctx context.Context, s *storage.Storage, at moment.Moment) (*storage.Past, error) {
	surviveClosedPipe()
	past, err := s.HoldPast(ctx, at.TID)
	if gone, ok := errors.AsType[*storage.TooEarlyError](err); ok {
		return nil, explainTooEarly(at, gone)
	}
	if err != nil {
		return nil, err
	}
	if at.TID > max(past.Last, zodb.TIDAt(time.Now())) {
		past.Close()
		return nil, fmt.Errorf("%s is in the future: the last commit is of %s", at, moment.Describe(past.Last))
	}
	return past, nil
}

// surviveClosedPipe keeps `| head` from killing a command that holds a moment.
// Its lease would stay, and hold pruning and pack back for an hour.
func surviveClosedPipe() { signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE) }

func explainTooEarly(at moment.Moment, gone *storage.TooEarlyError) error {
	if gone.Earliest == 0 {
		return errors.New("the database has no commits")
	}
	return fmt.Errorf("the database does not reach back to %s. The earliest moment that works is %s: give that tid. "+
		"For an older one, `restore` a backup into another database", at, moment.Describe(gone.Earliest))
}
