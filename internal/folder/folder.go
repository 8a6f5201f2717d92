// Package folder makes the daemon's working folders, such as the spool and the blob cache.
//
// A new folder takes its parent's owner, so a command that is run with sudo leaves
// nothing that the service cannot use. A folder that vanishes is made again.
package folder

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"

	"pgjsonb-storaged/internal/typed"
)

// Make creates a private folder and its parents, unless they exist.
func Make(path string) error {
	return makeAll(path, 0o700)
}

func makeAll(path string, mode fs.FileMode) error {
	path = filepath.Clean(path)
	err := os.Mkdir(path, mode)
	parent := filepath.Dir(path)
	if errors.Is(err, fs.ErrNotExist) && parent != path {
		if err := makeAll(parent, mode); err != nil {
			return err
		}
		err = os.Mkdir(path, mode)
	}
	if err == nil {
		return TakeParentsOwner(path)
	}
	info, statErr := os.Stat(path)
	if statErr == nil && info.IsDir() {
		return nil
	}
	if errors.Is(err, fs.ErrPermission) {
		return denied(path)
	}
	return err
}

// TakeParentsOwner gives a folder that root has just made to the owner of its parent.
// Other users cannot give anything away, so for them it does nothing.
func TakeParentsOwner(path string) error {
	if os.Geteuid() != 0 {
		return nil
	}
	// The parent's owner could have put a link in the folder's place.
	dir, err := os.OpenFile(path, os.O_RDONLY|syscall.O_DIRECTORY|syscall.O_NOFOLLOW, 0)
	if err != nil {
		return err
	}
	return errors.Join(handOver(dir), dir.Close())
}

// handOver is TakeParentsOwner for a new file that is open.
func handOver(file *os.File) error {
	if os.Geteuid() != 0 {
		return nil
	}
	dir := filepath.Dir(file.Name())
	var parent syscall.Stat_t
	if err := syscall.Stat(dir, &parent); err != nil {
		return &fs.PathError{Op: "stat", Path: dir, Err: err}
	}
	if parent.Uid == 0 {
		return nil
	}
	err := file.Chown(int(parent.Uid), int(parent.Gid))
	if errors.Is(err, fs.ErrPermission) || errors.Is(err, syscall.EINVAL) {
		return nil // root may not do this on some network mounts and in some containers
	}
	return err
}

// Create makes a new file for other programs, and its folders if they are missing.
// Each follows the umask and takes its parent's owner.
func Create(path string, mode fs.FileMode) (*os.File, error) {
	dir := filepath.Dir(path)
	if err := makeAll(dir, 0o777); err != nil {
		return nil, err
	}
	file, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE|os.O_EXCL, mode)
	if errors.Is(err, fs.ErrPermission) {
		return nil, denied(dir)
	}
	if err != nil {
		return nil, err
	}
	if err := handOver(file); err != nil {
		return nil, errors.Join(err, file.Close(), os.Remove(path))
	}
	return file, nil
}

// WriteFile is Create for a file whose content is at hand.
func WriteFile(path string, content io.Reader, mode fs.FileMode) error {
	file, err := Create(path, mode)
	if err != nil {
		return err
	}
	_, err = io.Copy(file, content)
	return errors.Join(err, file.Close())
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

// CreateTemp is os.CreateTemp, but makes the folder if it is missing. The file takes the folder's owner.
func CreateTemp(dir, pattern string) (*os.File, error) {
	file, err := os.CreateTemp(dir, pattern)
	if errors.Is(err, fs.ErrNotExist) && dir != "" {
		if err := Make(dir); err != nil {
			return nil, err
		}
		file, err = os.CreateTemp(dir, pattern)
	}
	if errors.Is(err, fs.ErrPermission) && dir != "" {
		return nil, denied(dir)
	}
	if err != nil {
		return nil, err
	}
	if err := handOver(file); err != nil {
		return nil, errors.Join(err, file.Close(), os.Remove(file.Name()))
	}
	return file, nil
}

// denied explains why a folder cannot be made or written. Its remedy changes that one
// folder alone: what lies in it or around it may be other people's.
func denied(dir string) error {
	absolute, err := filepath.Abs(dir)
	if err == nil {
		dir = absolute
	}
	remedy := fmt.Sprintf("chown %d:%d %s && chmod u+rwx %[3]s", os.Geteuid(), os.Getegid(), typed.ShellQuote(dir))
	switch _, err := os.Stat(dir); {
	case errors.Is(err, fs.ErrPermission):
		return fmt.Errorf("reach %s: %w: choose another folder, or let user %d enter %s", dir, fs.ErrPermission, os.Geteuid(), closedParent(dir))
	case errors.Is(err, fs.ErrNotExist):
		remedy = "mkdir -m 700 " + typed.ShellQuote(dir) + " && " + remedy
	}
	return fmt.Errorf("write in %s: %w: choose another folder, or run as root: %s", dir, fs.ErrPermission, remedy)
}

// closedParent returns the folder above an absolute path that this user may not enter.
func closedParent(path string) string {
	for {
		path = filepath.Dir(path)
		_, err := os.Stat(path)
		if err == nil || path == filepath.Dir(path) {
			return path
		}
	}
}
