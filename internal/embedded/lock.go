package embedded

import (
	"context"
	"errors"
	"fmt"
	"os"
	"syscall"
	"time"
)

// The locks are flock(2) locks, which the kernel drops when their holders die.
const (
	gateLock  = "gate.lock"  // exclusive, while a user joins or leaves
	usersLock = "users.lock" // shared, by every open Server
	aliveLock = "alive.lock" // shared, inherited by every PostgreSQL process we start
)

const pollInterval = 20 * time.Millisecond

// lock waits for the named lock.
func (c *cluster) lock(ctx context.Context, name string, mode int) (*os.File, error) {
	f, err := c.openFile(name, os.O_RDWR)
	if err != nil {
		return nil, err
	}
	for {
		got, err := tryLock(f, mode)
		if got {
			return f, nil
		}
		if err == nil {
			err = sleep(ctx, pollInterval)
		}
		if err != nil {
			_ = f.Close()
			return nil, fmt.Errorf("lock %s: %w", f.Name(), err)
		}
	}
}

// held reports whether anybody holds the named lock. Outside the gate the
// answer may be a false yes, since asking takes the lock for a moment.
func (c *cluster) held(name string) (bool, error) {
	f, err := c.openFile(name, os.O_RDWR)
	if err != nil {
		return false, err
	}
	defer release(f)
	got, err := tryLock(f, syscall.LOCK_EX)
	if err != nil {
		return false, fmt.Errorf("lock %s: %w", f.Name(), err)
	}
	return !got, nil
}

func tryLock(f *os.File, mode int) (bool, error) {
	err := syscall.Flock(int(f.Fd()), mode|syscall.LOCK_NB)
	if errors.Is(err, syscall.EWOULDBLOCK) || errors.Is(err, syscall.EINTR) {
		return false, nil
	}
	return err == nil, err
}

// release unlocks before it closes: a child that another goroutine has forked,
// and that has not reached exec yet, would keep the lock alive.
func release(f *os.File) {
	_ = syscall.Flock(int(f.Fd()), syscall.LOCK_UN)
	_ = f.Close()
}
