// Package folder makes the daemon's working folders, such as the spool and the blob cache.
//
// A new folder takes its parent's owner, so a command that is run with sudo leaves
// nothing that the service cannot use. A folder that vanishes is made again.
package folder

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"

	"pgjsonb-storaged/internal/typed"
)

// Make creates a private folder and its parents, unless they exist.
func Make(path string) error {
	path = filepath.Clean(path)
	err := os.Mkdir(path, 0o700)
	parent := filepath.Dir(path)
	if errors.Is(err, fs.ErrNotExist) && parent != path {
		if err := Make(parent); err != nil {
			return err
		}
		err = os.Mkdir(path, 0o700)
	}
	if err == nil {
		return TakeParentsOwner(path)
	}
	info, statErr := os.Stat(path)
	if statErr == nil && info.IsDir() {
		return nil
	}
	return err
}

// TakeParentsOwner gives a folder that root has just made to the owner of its parent.
// Other users cannot give anything away, so for them it does nothing.
func TakeParentsOwner(path string) error {
	if os.Geteuid() != 0 {
		return nil
	}
	var parent syscall.Stat_t
	if err := syscall.Stat(filepath.Dir(path), &parent); err != nil {
		return &fs.PathError{Op: "stat", Path: filepath.Dir(path), Err: err}
	}
	if parent.Uid == 0 {
		return nil
	}
	// The parent's owner could have put a link in the folder's place.
	dir, err := os.OpenFile(path, os.O_RDONLY|syscall.O_DIRECTORY|syscall.O_NOFOLLOW, 0)
	if err != nil {
		return err
	}
	err = dir.Chown(int(parent.Uid), int(parent.Gid))
	if errors.Is(err, fs.ErrPermission) || errors.Is(err, syscall.EINVAL) {
		err = nil // root may not do this on some network mounts and in some containers
	}
	return errors.Join(err, dir.Close())
}

// Prepare makes a folder and proves that files can be created in it. It is called at
// start, so that a bad folder does not first show in somebody's large upload.
func Prepare(path string) error {
	probe, err := CreateTemp(path, "probe-")
	if err != nil {
		return err
	}
	return errors.Join(probe.Close(), os.Remove(probe.Name()))
}

// CreateTemp is os.CreateTemp, but makes the folder if it is missing.
func CreateTemp(dir, pattern string) (*os.File, error) {
	file, err := os.CreateTemp(dir, pattern)
	if errors.Is(err, fs.ErrNotExist) && dir != "" {
		if err := Make(dir); err != nil {
			return nil, err
		}
		file, err = os.CreateTemp(dir, pattern)
	}
	if errors.Is(err, fs.ErrPermission) && dir != "" {
		return nil, notWritable(dir)
	}
	return file, err
}

func notWritable(dir string) error {
	absolute, err := filepath.Abs(dir)
	if err == nil {
		dir = absolute
	}
	return fmt.Errorf("write in %s: %w: choose another folder, or run as root: chown -R %d:%d %[5]s && chmod u+rwx %[5]s",
		dir, fs.ErrPermission, os.Geteuid(), os.Getegid(), typed.ShellQuote(dir))
}
