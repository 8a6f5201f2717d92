package embedded

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"pgjsonb-storaged/internal/typed"
)

const noFollow = syscall.O_NOFOLLOW

// An account is a user of the operating system. PostgreSQL refuses to run as
// root, so root runs it under another.
type account struct{ uid, gid int }

func isRoot() bool { return os.Geteuid() == 0 }

func (a account) String() string {
	if u, err := user.LookupId(strconv.Itoa(a.uid)); err == nil {
		return "user " + u.Username
	}
	return "uid " + strconv.Itoa(a.uid)
}

func (a account) hasName() bool {
	_, err := user.LookupId(strconv.Itoa(a.uid))
	return err == nil
}

func ownerOf(path string) (account, error) {
	var st syscall.Stat_t
	if err := syscall.Stat(path, &st); err != nil {
		return account{}, &os.PathError{Op: "stat", Path: path, Err: err}
	}
	return account{int(st.Uid), int(st.Gid)}, nil
}

// own makes the account the owner of a file that root has made.
func (a account) own(path string) error {
	if !isRoot() {
		return nil
	}
	return os.Lchown(path, a.uid, a.gid)
}

// newOwner chooses the account of a cluster that is about to be created.
func (c *cluster) newOwner() (account, error) {
	if c.homeOwner.uid != 0 {
		return c.homeOwner, nil
	}
	for _, name := range []string{"postgres", "nobody"} {
		u, err := user.Lookup(name)
		if err != nil {
			continue
		}
		uid, uidErr := strconv.Atoi(u.Uid)
		gid, gidErr := strconv.Atoi(u.Gid)
		if uidErr == nil && gidErr == nil && uid != 0 {
			return account{uid, gid}, nil
		}
	}
	return account{}, errors.New("PostgreSQL does not run as root, and there is no user postgres or nobody: add one")
}

// owner is the account of an existing cluster.
func (c *cluster) owner() (account, error) {
	owner, err := ownerOf(c.path(dataName))
	if err == nil && (owner.uid == 0 || !isRoot() && owner.uid != os.Geteuid()) {
		owner, err = c.newOwner()
		if err == nil {
			err = fmt.Errorf("PostgreSQL cannot run as the owner of its files: chown -R %d:%d %s",
				owner.uid, owner.gid, typed.ShellQuote(c.path(dataName)))
		}
	}
	return owner, err
}

// openFile opens or creates a private file in the cluster's home. A file that
// root creates there stays usable by the user whose directory it is.
func (c *cluster) openFile(name string, flag int) (*os.File, error) {
	f, err := os.OpenFile(c.path(name), flag|os.O_CREATE|os.O_EXCL, 0o600)
	if errors.Is(err, os.ErrExist) {
		return os.OpenFile(c.path(name), flag|noFollow, 0)
	}
	if err == nil && isRoot() {
		if err := f.Chown(c.homeOwner.uid, c.homeOwner.gid); err != nil {
			return nil, errors.Join(err, f.Close())
		}
	}
	return f, err
}

// pathFor spells a path in the cluster's home so that owner can follow it.
// Under a directory that only root may enter, it leads through the descriptor
// that spawn hands down, so nobody's permissions need to be loosened.
func (c *cluster) pathFor(owner account, name string) string {
	if owner.uid != os.Geteuid() && runtime.GOOS == "linux" && !isPublic(c.home) {
		return "/proc/self/fd/3/" + name
	}
	return c.path(name)
}

// isPublic reports whether every user can reach into dir.
func isPublic(dir string) bool {
	for ; dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
		if info, err := os.Stat(dir); err != nil || info.Mode()&0o011 != 0o011 {
			return false
		}
	}
	return true
}

// command prepares a program to run as a, in a session of its own (a Ctrl-C is
// for the daemon, which then stops things in order) and free of PG* variables.
func (a account) command(ctx context.Context, program string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, program, args...)
	cmd.Dir = "/"
	cmd.Env = []string{"LC_ALL=C"}
	for _, v := range os.Environ() {
		name, _, _ := strings.Cut(v, "=")
		if slices.Contains([]string{"PATH", "TZ", "TZDIR", "LD_LIBRARY_PATH", "LOCALE_ARCHIVE"}, name) {
			cmd.Env = append(cmd.Env, v)
		}
	}
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	if isRoot() {
		cmd.SysProcAttr.Credential = &syscall.Credential{Uid: uint32(a.uid), Gid: uint32(a.gid)}
	}
	cmd.Cancel = func() error { return syscall.Kill(-cmd.Process.Pid, syscall.SIGTERM) }
	return cmd
}

// spawn starts cmd with the cluster's home as descriptor 3 and the alive lock as 4.
func (c *cluster) spawn(ctx context.Context, cmd *exec.Cmd) error {
	home, err := os.Open(c.home)
	if err != nil {
		return err
	}
	defer func() { _ = home.Close() }()
	alive, err := c.lock(ctx, aliveLock, syscall.LOCK_SH)
	if err != nil {
		return err
	}
	defer func() { _ = alive.Close() }() // not release: the lock stays with the child
	cmd.ExtraFiles = []*os.File{home, alive}
	return cmd.Start()
}

// run runs one of PostgreSQL's programs to its end.
func (c *cluster) run(ctx context.Context, owner account, input, program string, args ...string) error {
	var complaints bytes.Buffer
	cmd := owner.command(ctx, program, args...)
	cmd.Stdin, cmd.Stderr = strings.NewReader(input), &complaints
	err := c.spawn(ctx, cmd)
	if err == nil {
		err = cmd.Wait()
	}
	if ctx.Err() != nil {
		return ctx.Err()
	}
	if err != nil {
		return fmt.Errorf("%s as %s: %w: %s", program, owner, err, oneLine(complaints.String()))
	}
	return nil
}

// oneLine folds the end of a program's output into an error message.
func oneLine(output string) string {
	lines := strings.Split(strings.TrimSpace(output), "\n")
	return strings.Join(lines[max(0, len(lines)-4):], "; ")
}
