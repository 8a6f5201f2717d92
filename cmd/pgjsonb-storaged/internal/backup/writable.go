package backup

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"syscall"
	"time"

	"pgjsonb-storaged/internal/folder"
)

const (
	fileMode     = 0o600  // a backup holds all that the site does, passwords included
	newSuffix    = ".new" // of a file that is about to replace another
	lockPatience = time.Second
)

// A writable is a folder that this process alone may change.
type writable struct {
	Folder
	notes []string
}

func (w *writable) note(format string, args ...any) {
	w.notes = append(w.notes, fmt.Sprintf(format, args...))
}

func (w *writable) path(names ...string) string {
	return filepath.Join(w.Dir, filepath.Join(names...))
}

// openWritable takes a new or empty folder for backups, or one that has some, and tidies up after a killed run.
func openWritable(ctx context.Context, dir string) (_ *writable, err error) {
	if err := folder.Make(dir); err != nil {
		return nil, err
	}
	if err := refuseOthersFolder(dir); err != nil { // before even a lock file is put there
		return nil, err
	}
	w := &writable{Folder: Folder{Dir: dir}}
	w.lock, err = w.takeLock(ctx, runLockName)
	if err != nil {
		return nil, err
	}
	for _, step := range []func(context.Context) error{w.claim, w.tidy, w.refuseUnlistedParts} {
		if err := step(ctx); err != nil {
			w.Close()
			return nil, err
		}
	}
	return w, nil
}

func refuseOthersFolder(dir string) error {
	entries, err := os.ReadDir(dir) // first: a run that begins meanwhile writes its manifest before all else
	if err != nil {
		return err
	}
	if _, err := ReadManifest(dir); !errors.Is(err, ErrNoBackups) {
		return err
	}
	for _, entry := range entries {
		if !slices.Contains([]string{"lost+found", runLockName, manifestName + newSuffix}, entry.Name()) {
			return fmt.Errorf("%s holds %q and no %s, so it is not a folder of these backups: name a new or empty one", dir, entry.Name(), manifestName)
		}
	}
	return nil
}

// takeLock returns ErrBusy unless it soon has the lock alone.
func (w *writable) takeLock(ctx context.Context, name string) (*os.File, error) {
	file, err := folder.Create(w.path(name), fileMode)
	if errors.Is(err, os.ErrExist) {
		file, err = os.OpenFile(w.path(name), os.O_RDWR, 0)
	}
	if err != nil {
		return nil, err
	}
	patience, cancel := context.WithTimeout(ctx, lockPatience)
	defer cancel()
	err = waitForLock(patience, file, syscall.LOCK_EX)
	if errors.Is(err, context.DeadlineExceeded) && ctx.Err() == nil {
		err = fmt.Errorf("%s: %w", w.Dir, ErrBusy)
	}
	if err != nil {
		return nil, errors.Join(err, file.Close())
	}
	return file, nil
}

// claim reads the manifest, or writes the first, and makes what else each folder has.
func (w *writable) claim(context.Context) (err error) {
	w.Manifest, err = ReadManifest(w.Dir)
	if errors.Is(err, ErrNoBackups) {
		w.Manifest = &Manifest{Format: Format}
		err = w.saveManifest()
	}
	if err != nil {
		return err
	}
	if err := errors.Join(folder.Make(w.path(blobsName)), folder.Make(w.path(offsetsName))); err != nil {
		return err
	}
	err = folder.WriteFile(w.path(readLockName), bytes.NewReader(nil), fileMode)
	if err != nil && !errors.Is(err, os.ErrExist) {
		return err
	}
	marker := w.path(blobsName, ".layout")
	if _, err := os.Stat(marker); !errors.Is(err, os.ErrNotExist) {
		return err
	}
	return replaceFile(marker, []byte("bushy"))
}

var repozoPart = regexp.MustCompile(`^\d{4}(-\d\d){5}\.(delta)?fsz?$`)

// refuseUnlistedParts keeps repozo from joining our parts with another's.
func (w *writable) refuseUnlistedParts(context.Context) error {
	listed := map[string]bool{}
	for _, chain := range w.Chains {
		for _, run := range chain.Runs {
			listed[run.Part.Name] = true
		}
	}
	entries, err := os.ReadDir(w.Dir)
	for _, entry := range entries {
		if name := entry.Name(); repozoPart.MatchString(name) && !listed[name] {
			return fmt.Errorf("%s is not in %s, so another program may write there: move it away, or name another folder", w.path(name), manifestName)
		}
	}
	return err
}

func (w *writable) saveManifest() error { return writeManifest(w.Dir, w.Manifest) }

func writeManifest(dir string, m *Manifest) error {
	text, err := json.MarshalIndent(m, "", " ")
	if err != nil {
		return err
	}
	return replaceFile(filepath.Join(dir, manifestName), append(text, '\n'))
}

// replaceFile leaves the old content or the new, whatever happens.
func replaceFile(path string, content []byte) error {
	draft := path + newSuffix
	if err := removeFile(draft); err != nil {
		return err
	}
	err := folder.WriteFile(draft, bytes.NewReader(content), fileMode)
	if err == nil {
		err = syncPath(draft)
	}
	if err == nil {
		err = os.Rename(draft, path)
	}
	if err != nil {
		return errors.Join(err, removeFile(draft))
	}
	return syncPath(filepath.Dir(path))
}

// removeFile accepts that the file is gone already.
func removeFile(path string) error {
	if err := os.Remove(path); !errors.Is(err, os.ErrNotExist) {
		return err
	}
	return nil
}

// syncPath puts a file's content, or a folder's names, on disk.
func syncPath(path string) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	return errors.Join(file.Sync(), file.Close())
}

func exists(path string) bool {
	_, err := os.Lstat(path)
	return err == nil
}
