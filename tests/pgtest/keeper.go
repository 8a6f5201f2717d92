package pgtest

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"os/exec"
	"os/signal"
	"strings"
	"syscall"

	"pgjsonb-storaged/internal/embedded"
)

const (
	dsnEnv    = "PGJSONB_TEST_DSN"
	keeperEnv = "PGJSONB_TEST_KEEPER"
)

// settings fit many small databases that nobody needs after a power cut.
var settings = []string{"max_connections=300", "fsync=off", "full_page_writes=off"}

// Keep is the main function of a process that provides a server: it prints the
// DSN on one line, and removes the server when its standard input ends. That
// happens however the process that started it dies.
func Keep() {
	// A Ctrl-C reaches the tests too; they end, and then so does the input.
	signal.Notify(make(chan os.Signal, 1), syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP, syscall.SIGPIPE)
	keep := keepEmbedded
	if dockerAnswers() {
		keep = keepContainer
	}
	if err := keep(); err != nil {
		fmt.Fprintln(os.Stderr, "pgtest:", err)
		os.Exit(1)
	}
	os.Exit(0)
}

func keepEmbedded() (err error) {
	dir, err := os.MkdirTemp("", "pgtest-")
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(dir)) }()
	log := slog.New(slog.NewTextHandler(os.Stderr, &slog.HandlerOptions{Level: slog.LevelWarn}))
	server, err := embedded.StartWith(context.Background(), dir, log, settings)
	if err != nil {
		return err
	}
	fmt.Println(server.DSN())
	_, err = io.Copy(io.Discard, os.Stdin)
	return errors.Join(err, server.Close())
}

// keepContainer runs a program of its own, so that no test binary has to link
// testcontainers.
func keepContainer() error {
	cmd := exec.Command("go", append([]string{"run", "pgjsonb-storaged/tests/pgtest/container"}, settings...)...)
	cmd.Stdin, cmd.Stdout, cmd.Stderr = os.Stdin, os.Stdout, os.Stderr
	if err := cmd.Run(); err != nil {
		return fmt.Errorf("PostgreSQL in Docker (%s=off does without): %w", dockerEnv, err)
	}
	return nil
}

// startKeeper runs this test binary again, as the keeper of its server.
func startKeeper() (dsn string, stop func() error, err error) {
	self, err := os.Executable()
	if err != nil {
		return "", nil, err
	}
	cmd := exec.Command(self)
	cmd.Env = append(os.Environ(), keeperEnv+"=1", "GORACE=atexit_sleep_ms=0")
	cmd.Stderr = os.Stderr
	input, err := cmd.StdinPipe()
	if err != nil {
		return "", nil, err
	}
	output, err := cmd.StdoutPipe()
	if err != nil {
		return "", nil, err
	}
	if err := cmd.Start(); err != nil {
		return "", nil, err
	}
	stop = func() error { return errors.Join(input.Close(), cmd.Wait()) }
	line, err := bufio.NewReader(output).ReadString('\n')
	if err != nil {
		return "", nil, errors.Join(errors.New("the server did not start; the cause is on standard error"), stop())
	}
	return strings.TrimSpace(line), stop, nil
}
