package backup

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"pgjsonb-storaged/cmd/pgjsonb-storaged/internal/filestorage"
)

const (
	runLockName  = "run.lock"  // held by the one process that may write
	readLockName = "read.lock" // shared by readers, and held alone to remove backups
	lockPoll     = 50 * time.Millisecond
)

// A Folder is open for reading. Until it is closed, no backup that its manifest lists is removed.
// Runs may add to it meanwhile, so read the files that the manifest names, and not all that are there.
type Folder struct {
	*Manifest
	Dir string

	lock *os.File // nil in a copy that lacks the file
}

// Open waits while old backups are being removed. It needs no right to write.
func Open(ctx context.Context, dir string) (_ *Folder, err error) {
	f := &Folder{Dir: dir}
	f.lock, err = os.Open(filepath.Join(dir, readLockName))
	if err == nil {
		err = waitForLock(ctx, f.lock, syscall.LOCK_SH)
	}
	if err == nil || errors.Is(err, os.ErrNotExist) {
		f.Manifest, err = ReadManifest(dir)
	}
	if err != nil {
		f.Close()
		return nil, err
	}
	return f, nil
}

// Close lets old backups be removed.
func (f *Folder) Close() {
	if f.lock != nil {
		_ = f.lock.Close() // it is empty
	}
}

// Path returns where a file is.
func (f *Folder) Path(file File) string { return filepath.Join(f.Dir, file.Name) }

// BlobDir returns the folder of all chains' blobs.
func (f *Folder) BlobDir() *filestorage.BlobDir {
	return &filestorage.BlobDir{Path: filepath.Join(f.Dir, blobsName)}
}

// waitForLock tries until ctx ends. The lock lasts until the file is closed or the process dies.
func waitForLock(ctx context.Context, file *os.File, how int) error {
	for {
		err := syscall.Flock(int(file.Fd()), how|syscall.LOCK_NB)
		if err == nil {
			return nil
		}
		if !errors.Is(err, syscall.EWOULDBLOCK) {
			return fmt.Errorf("lock %s: %w", file.Name(), err)
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(lockPoll):
		}
	}
}
