package embedded

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
)

const (
	probeTimeout  = 5 * time.Second
	noticeAfter   = 10 * time.Second
	keptLogBytes  = 16 << 20
	cannotConnect = "57P03" // starting up, recovering or shutting down
)

// fixedSettings outrank every configuration file: they carry the promises of
// privacy and durability. "." is the data directory, whose own path may be too
// long for a socket.
var fixedSettings = []string{
	"listen_addresses=", "port=" + port, "unix_socket_directories=.", "unix_socket_permissions=0700",
	"fsync=on", "synchronous_commit=on",
}

// ensureRunning returns once the server accepts connections. It sets no limit
// on a crash recovery. It must be called under the gate.
func (c *cluster) ensureRunning(ctx context.Context, dsn string) error {
	config, err := pgconn.ParseConfig(dsn)
	if err != nil {
		return err
	}
	var failure <-chan error // nil until we have launched a server
	notice := time.After(noticeAfter)
	for {
		ready, err := probe(ctx, config)
		if ready || err != nil {
			return err
		}
		alive, err := c.held(aliveLock)
		if err == nil && !alive && failure == nil {
			failure, err = c.launch(ctx)
		}
		if err != nil {
			return err
		}
		select {
		case err := <-failure:
			return err
		case <-ctx.Done():
			return ctx.Err()
		case <-notice:
			c.log.Warn("waiting for the embedded PostgreSQL", "log", c.path(logName))
		case <-time.After(pollInterval):
		}
	}
}

// probe returns an error only when waiting would not help.
func probe(ctx context.Context, config *pgconn.Config) (ready bool, err error) {
	ctx, cancel := context.WithTimeout(ctx, probeTimeout)
	defer cancel()
	conn, err := pgconn.ConnectConfig(ctx, config)
	if err == nil {
		_ = conn.Close(ctx)
		return true, nil
	}
	if refusal, ok := errors.AsType[*pgconn.PgError](err); ok && refusal.Code != cannotConnect {
		return false, refusal
	}
	return false, nil
}

// launch starts the server. The channel tells why it ended.
func (c *cluster) launch(ctx context.Context) (<-chan error, error) {
	owner, err := c.owner()
	if err != nil {
		return nil, err
	}
	major, err := c.major()
	if err != nil {
		return nil, err
	}
	bin, err := c.findBinaries(ctx, owner, major)
	if err != nil {
		return nil, err
	}
	if err := c.checkCompression(ctx, owner, bin, major); err != nil {
		return nil, err
	}
	output, offset, err := c.openLog()
	if err != nil {
		return nil, err
	}
	defer func() { _ = output.Close() }()

	args := []string{"-D", c.pathFor(owner, dataName)}
	for _, settings := range [][]string{fixedSettings, c.settings} {
		for _, setting := range settings {
			args = append(args, "-c", setting)
		}
	}
	cmd := owner.command(context.WithoutCancel(ctx), filepath.Join(bin, "postgres"), args...)
	cmd.Stdout, cmd.Stderr = output, output
	cmd.Env = append(cmd.Env, c.disownStalePID()...)
	c.log.Info("starting the embedded PostgreSQL", "version", major, "log", c.path(logName))
	if err := c.spawn(ctx, cmd); err != nil {
		return nil, fmt.Errorf("run %s as %s: %w", cmd.Path, owner, err)
	}
	failure := make(chan error, 1)
	go func() {
		_ = cmd.Wait()
		text, _ := os.ReadFile(c.path(logName))
		failure <- fmt.Errorf("the server ended (%s): %s", cmd.ProcessState, oneLine(string(text[min(offset, len(text)):])))
	}()
	return failure, nil
}

// openLog also returns where the new output will begin.
func (c *cluster) openLog() (*os.File, int, error) {
	offset := 0
	if info, err := os.Stat(c.path(logName)); err == nil && info.Size() <= keptLogBytes {
		offset = int(info.Size())
	} else if err == nil {
		if err := os.Rename(c.path(logName), c.path(logName+".old")); err != nil {
			return nil, 0, err
		}
	}
	f, err := c.openFile(logName, os.O_WRONLY|os.O_APPEND)
	return f, offset, err
}

// disownStalePID deals with the lock files of a server that did not stop in
// order. After a reboot, and in a container above all, their process id may be
// another process's, and PostgreSQL would refuse to start. The variable makes
// it disregard that id; its shared memory still bars a second server.
func (c *cluster) disownStalePID() (env []string) {
	for _, name := range []string{"postmaster.pid", socketName + ".lock"} {
		if info, err := os.Stat(c.path(dataName, name)); err == nil && info.Size() == 0 {
			_ = os.Remove(c.path(dataName, name)) // a power cut's work; PostgreSQL reports it if it stays
		}
	}
	if pid, ok := c.postmasterPID(); ok {
		return []string{"PG_GRANDPARENT_PID=" + strconv.Itoa(pid)}
	}
	return nil
}

func (c *cluster) postmasterPID() (int, bool) {
	text, _ := os.ReadFile(c.path(dataName, "postmaster.pid"))
	line, _, _ := strings.Cut(string(text), "\n")
	pid, err := strconv.Atoi(line)
	return pid, err == nil && pid > 1
}

// stop asks for a fast shutdown and waits for its end. A server that somebody
// started by hand holds no alive lock, and is left to them.
func (c *cluster) stop(ctx context.Context) error {
	for signalled := 0; ; {
		if alive, err := c.held(aliveLock); err != nil || !alive {
			return err
		}
		// A server that has only just been launched has not written its id yet.
		if pid, ok := c.postmasterPID(); ok && pid != signalled && c.mayBePostmaster(pid) {
			if err := syscall.Kill(pid, syscall.SIGINT); err != nil && !errors.Is(err, syscall.ESRCH) {
				return fmt.Errorf("signal process %d: %w", pid, err)
			}
			signalled = pid
		}
		if err := sleep(ctx, pollInterval); err != nil {
			return fmt.Errorf("wait for the shutdown, see %s: %w", c.path(logName), err)
		}
	}
}

// mayBePostmaster rules out a stale id, as far as the system lets us see.
func (c *cluster) mayBePostmaster(pid int) bool {
	proc := "/proc/" + strconv.Itoa(pid)
	if name, err := os.ReadFile(proc + "/comm"); err == nil && !strings.Contains(string(name), "postgres") {
		return false
	}
	cwd, err := os.Stat(proc + "/cwd")
	if err != nil {
		return true
	}
	data, err := os.Stat(c.path(dataName))
	return err != nil || os.SameFile(cwd, data)
}

func (c *cluster) waitUntilDead(ctx context.Context) error {
	f, err := c.lock(ctx, aliveLock, syscall.LOCK_EX)
	if err == nil {
		release(f)
	}
	return err
}
