package main

import (
	"context"
	"io"
	"os"
	"os/signal"
	"syscall"
)

// untilStdinCloses returns a context that ends with standard input. A parent that holds
// the other end of that pipe takes the daemon with it, however it dies.
func untilStdinCloses(ctx context.Context) context.Context {
	// The parent may have been reading the log too. Unless SIGPIPE is asked for, the
	// next line would end the process in the middle of its shutdown.
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE)
	ctx, cancel := context.WithCancel(ctx)
	go func() { // ends with the process: a read of standard input cannot be interrupted
		defer cancel()
		_, _ = io.Copy(io.Discard, os.Stdin) // an error means the same as its end
	}()
	return ctx
}
