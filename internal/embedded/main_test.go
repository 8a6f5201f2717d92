package embedded

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"log/slog"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/require"
)

const (
	holderEnv = "PGJSONB_TEST_HOLD" // makes this binary a holder of that data directory
	patience  = time.Minute
)

var quiet = slog.New(slog.DiscardHandler)

func TestMain(m *testing.M) {
	if dir := os.Getenv(holderEnv); dir != "" {
		if err := hold(dir); err != nil {
			fmt.Fprintln(os.Stderr, err)
			os.Exit(1)
		}
		os.Exit(0)
	}
	os.Exit(m.Run())
}

// hold stands in for the daemon: it prints the DSN, and uses the server until its input ends.
func hold(dir string) error {
	syscall.Umask(0o077)
	s, err := Start(context.Background(), dir, quiet)
	if err != nil {
		return err
	}
	fmt.Println(s.DSN())
	_, _ = io.Copy(io.Discard, os.Stdin)
	return s.Close()
}

type holder struct {
	cmd   *exec.Cmd
	input io.Closer
	dsn   string
}

// startHolder runs hold in a process of its own, as the given user.
func startHolder(t *testing.T, as account, dir string) *holder {
	t.Helper()
	self, err := os.Executable()
	require.NoError(t, err)
	if as.uid != os.Geteuid() { // Go builds tests in a private directory
		image, err := os.ReadFile(self)
		require.NoError(t, err)
		self = filepath.Join(publicDir(t), "holder")
		syscall.ForkLock.RLock() // a child that inherited the open file would make it "text file busy"
		err = os.WriteFile(self, image, 0o700)
		syscall.ForkLock.RUnlock()
		require.NoError(t, err)
		require.NoError(t, os.Chmod(self, 0o755))
	}
	h := &holder{cmd: as.command(context.Background(), self)}
	h.cmd.Env = append(os.Environ(), holderEnv+"="+dir, "GORACE=atexit_sleep_ms=0")
	if as.uid != os.Geteuid() {
		h.cmd.Env = append(h.cmd.Env, "HOME="+dir, "XDG_CACHE_HOME=")
	}
	h.cmd.Stderr = t.Output()
	h.input, err = h.cmd.StdinPipe()
	require.NoError(t, err)
	output, err := h.cmd.StdoutPipe()
	require.NoError(t, err)
	require.NoError(t, h.cmd.Start())
	t.Cleanup(func() { _ = h.stop() })
	line, err := bufio.NewReader(output).ReadString('\n')
	require.NoError(t, err)
	h.dsn = strings.TrimSpace(line)
	return h
}

func (h *holder) stop() error {
	_ = h.input.Close()
	return h.cmd.Wait()
}

func myself() account { return account{os.Geteuid(), os.Getegid()} }

// ordinaryUser is whoever runs the tests, unless that is root.
func ordinaryUser() account {
	if isRoot() {
		return account{65534, 65534}
	}
	return myself()
}

// publicDir has a short path that every user can follow.
func publicDir(t *testing.T) string {
	t.Helper()
	dir, err := os.MkdirTemp("/tmp", "embedded-")
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, os.RemoveAll(dir)) })
	require.NoError(t, os.Chmod(dir, 0o755))
	return dir
}

func mustStart(t *testing.T, dir string) *Server {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), 5*patience)
	defer cancel()
	s, err := Start(ctx, dir, quiet)
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, s.Close()) })
	return s
}

// query runs statements and returns the first value of the last one.
func query(dsn, sql string) (string, error) {
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	conn, err := pgx.Connect(ctx, dsn)
	if err != nil {
		return "", err
	}
	defer func() { _ = conn.Close(ctx) }()
	results, err := conn.PgConn().Exec(ctx, sql).ReadAll()
	if err != nil || len(results[len(results)-1].Rows) == 0 {
		return "", err
	}
	return string(results[len(results)-1].Rows[0][0]), nil
}

func mustQuery(t *testing.T, dsn, sql string) string {
	t.Helper()
	value, err := query(dsn, sql)
	require.NoError(t, err)
	return value
}

const (
	writeNote = `CREATE TABLE note AS SELECT 'kept' AS text`
	readNote  = `SELECT text FROM note`
	startTime = `SELECT pg_postmaster_start_time()`
)

func inData(dir string, names ...string) string {
	return filepath.Join(dir, homeName, dataName, filepath.Join(names...))
}

func requireStopped(t *testing.T, dir string) {
	t.Helper()
	require.NoFileExists(t, inData(dir, "postmaster.pid"))
	require.NoFileExists(t, inData(dir, socketName))
}

// fakePostgres is a directory of programs that only claim a version.
func fakePostgres(t *testing.T, major int) string {
	t.Helper()
	dir := publicDir(t)
	script := fmt.Sprintf("#!/bin/sh\n[ \"$1\" = --version ] && exec echo 'postgres (PostgreSQL) %d.1'\n"+
		"echo out of order >&2\nexit 1\n", major)
	for _, name := range []string{"postgres", "initdb"} {
		require.NoError(t, os.WriteFile(filepath.Join(dir, name), []byte(script), 0o700))
		require.NoError(t, os.Chmod(filepath.Join(dir, name), 0o755))
	}
	return dir
}
