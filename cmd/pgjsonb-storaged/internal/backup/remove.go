package backup

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
)

// errBeingRead means that no backup can be removed just now.
var errBeingRead = errors.New("a restore or a check is reading the folder")

// Remove removes the chain of a name, with the blobs that only it needs. It returns notes for a person.
func Remove(ctx context.Context, dir, name string) (notes []string, err error) {
	if _, err := ReadManifest(dir); err != nil {
		return nil, err
	}
	w, err := openWritable(ctx, dir)
	if err != nil {
		return nil, err
	}
	defer w.Close()
	if !slices.ContainsFunc(w.Chains, func(c Chain) bool { return c.Name() == name }) {
		return nil, fmt.Errorf("%s has no full backup named %q: --list shows the names", dir, name)
	}
	if len(w.Chains) == 1 {
		return nil, fmt.Errorf("%s is the only full backup in %s: make another first, with --full", name, dir)
	}
	err = w.remove(ctx, []string{name})
	return w.notes, err
}

// keep removes all but the last n chains of the newest one's database, and returns their names.
// Those of another database, or from before it was emptied, may be all that is left of a site. They stay.
func (w *writable) keep(ctx context.Context, n int, justWritten bool) ([]string, error) {
	newest := w.Newest()
	var own, others []string
	for _, chain := range w.Chains {
		if chain.Database == newest.Database && chain.Epoch == newest.Epoch {
			own = append(own, chain.Name())
		} else {
			others = append(others, chain.Name())
		}
	}
	if len(others) > 0 {
		w.note("--keep leaves the backups of another database, or from before this one was emptied: %s; --remove NAME removes one",
			strings.Join(others, ", "))
	}
	old := w.spareMoreComplete(own[:max(len(own)-n, 0)])
	if len(old) == 0 {
		return nil, nil
	}
	if !justWritten {
		if err := w.Check(ctx, newest, len(newest.Runs)-1, nil); err != nil {
			return nil, fmt.Errorf("no old backup was removed, since the newest is not good: %w: make a new one with --full", err)
		}
	}
	err := w.remove(ctx, old)
	if errors.Is(err, errBeingRead) {
		w.note("no old backup was removed, since %s", err)
		return nil, nil
	}
	if err != nil {
		return nil, fmt.Errorf("the backup is good, but old ones could not be removed: %w", err)
	}
	return old, nil
}

// spareMoreComplete takes out of names the chains that may have the last copy of a blob that the database has lost.
func (w *writable) spareMoreComplete(names []string) []string {
	lost := w.Newest().lostBlobs()
	for _, chain := range w.Chains {
		if i := slices.Index(names, chain.Name()); i >= 0 && chain.lostBlobs() < lost {
			names = slices.Delete(names, i, i+1)
			w.note("--keep leaves %s, which may have blobs that the database has lost since; --remove %[1]s removes it", chain.Name())
		}
	}
	return names
}

// remove takes chains out of the manifest first, and only then removes their files.
func (w *writable) remove(ctx context.Context, names []string) error {
	lock, err := w.takeLock(ctx, readLockName)
	if errors.Is(err, ErrBusy) {
		return errBeingRead
	}
	if err != nil {
		return err
	}
	next := &Manifest{Format: Format}
	for _, chain := range w.Chains {
		if !slices.Contains(names, chain.Name()) {
			next.Chains = append(next.Chains, chain)
			continue
		}
		// From the end, so that repozo never takes an increment for one of the chain before.
		for _, run := range slices.Backward(chain.Runs) {
			next.Removing = append(next.Removing, run.Part.Name)
			if run.BlobList.Name != "" {
				next.Removing = append(next.Removing, run.BlobList.Name)
			}
		}
		next.Removing = append(next.Removing, chain.datName())
	}
	if err := errors.Join(w.announceRemoval(next, writeManifest), lock.Close()); err != nil {
		return err
	}
	w.Manifest = next
	return w.tidy(ctx)
}

// announceRemoval writes the manifest that lacks the chains. On a full disk, their files must go first.
// If the process is killed then, the old manifest lists them as missing, and the removal can be repeated.
func (w *writable) announceRemoval(next *Manifest, write func(dir string, m *Manifest) error) error {
	err := write(w.Dir, next)
	if !errors.Is(err, syscall.ENOSPC) && !errors.Is(err, syscall.EDQUOT) {
		return err
	}
	if err := w.removeFiles(next.Removing); err != nil {
		return err
	}
	return write(w.Dir, next)
}

func (w *writable) removeFiles(names []string) error {
	for _, name := range names {
		if err := removeFile(w.path(name)); err != nil {
			return err
		}
	}
	return syncPath(w.Dir)
}

func (w *writable) finishRemoving(ctx context.Context) error {
	if len(w.Removing) == 0 {
		return nil
	}
	if err := w.removeFiles(w.Removing); err != nil {
		return err
	}
	if err := w.removeUnlistedBlobs(ctx); err != nil {
		return err
	}
	w.Removing = nil
	return w.saveManifest()
}

// eachListedBlob visits the blobs of all chains.
func (w *writable) eachListedBlob(ctx context.Context, visit func(File) error) error {
	for _, chain := range w.Chains {
		for _, run := range chain.Runs {
			if err := w.eachBlob(ctx, &run, visit); err != nil {
				return err
			}
		}
	}
	return nil
}

var bushyName = regexp.MustCompile(`^` + blobsName + `/((?:0x[0-9a-f]{2}/){8})0x([0-9a-f]{2,16})\.blob$`)

// A blobKey is a blob's oid and tid, which take far less memory than its name.
type blobKey [2]uint64

func (k blobKey) compare(other blobKey) int { return slices.Compare(k[:], other[:]) }

func parseBlobName(name string) (key blobKey, ok bool) {
	match := bushyName.FindStringSubmatch(name)
	if match == nil {
		return key, false
	}
	// The pattern lets only numbers through.
	key[0], _ = strconv.ParseUint(strings.ReplaceAll(strings.ReplaceAll(match[1], "0x", ""), "/", ""), 16, 64)
	key[1], _ = strconv.ParseUint(match[2], 16, 64)
	return key, true
}

// removeUnlistedBlobs removes the blobs that no chain needs. If a list is damaged, it cannot tell, and removes none.
func (w *writable) removeUnlistedBlobs(ctx context.Context) error {
	var needed []blobKey
	err := w.eachListedBlob(ctx, func(blob File) error {
		key, _ := parseBlobName(blob.Name)
		needed = append(needed, key)
		return ctx.Err()
	})
	if _, damaged := errors.AsType[*FileError](err); damaged {
		w.note("no blob was removed, since %s", err)
		return nil
	}
	if err != nil {
		return err
	}
	slices.SortFunc(needed, blobKey.compare)
	return fs.WalkDir(os.DirFS(w.Dir), blobsName, func(name string, _ fs.DirEntry, err error) error {
		key, isBlob := parseBlobName(name)
		if err != nil || !isBlob {
			return err
		}
		if _, found := slices.BinarySearchFunc(needed, key, blobKey.compare); found {
			return ctx.Err()
		}
		if err := removeFile(w.path(name)); err != nil {
			return err
		}
		_ = os.Remove(w.path(filepath.Dir(name))) // fails while the object has other blobs
		return nil
	})
}
