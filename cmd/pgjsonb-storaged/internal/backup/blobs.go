package backup

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"syscall"

	"pgjsonb-storaged/internal/folder"
	"pgjsonb-storaged/internal/zodb"
)

// syncSingly is the most files and folders that are synced one by one. For more, syncing all disks is quicker.
const syncSingly = 200

// A blobWriter adds one run's blobs to the folder, and lists them.
type blobWriter struct {
	folder   *writable
	listName string
	bytes    int64

	list     *os.File // nil until the first blob
	lines    *bufio.Writer
	unsynced map[string]bool
}

func (b *blobWriter) begin() (err error) {
	if err := replaceFile(b.folder.path(unfinishedName, blobsAddedName), nil); err != nil {
		return err
	}
	b.list, err = folder.Create(b.folder.path(unfinishedName, b.listName), fileMode)
	b.lines, b.unsynced = bufio.NewWriter(b.list), map[string]bool{}
	return err
}

func (b *blobWriter) close() {
	if b.list != nil {
		_ = b.list.Close() // it has been synced, or is not wanted
	}
}

// add gives a blob its name only when it is whole. Chains share the blobs that they have in common.
func (b *blobWriter) add(ctx context.Context, oid zodb.OID, tid zodb.TID, content io.Reader) error {
	if b.list == nil {
		if err := b.begin(); err != nil {
			return err
		}
	}
	draft, err := folder.Create(b.folder.path(unfinishedName, "blob"), fileMode)
	if err != nil {
		return err
	}
	blob, err := copyAndSum(ctx, blobName(oid, tid), draft, content)
	err = errors.Join(err, draft.Close())
	if err == nil {
		err = b.place(ctx, draft.Name(), blob)
	}
	if err != nil {
		return fmt.Errorf("save blob %s of %s: %w", oid, tid, err)
	}
	for name := blob.Name; name != "." && len(b.unsynced) <= syncSingly; name = filepath.Dir(name) {
		b.unsynced[name] = true
	}
	b.bytes += blob.Size
	_, err = fmt.Fprintf(b.lines, blobLine, uint64(oid), uint64(tid), blob.Size, blob.SHA256)
	return err
}

// place moves a draft to the blob's name. It mends a damaged file there, but never replaces a good one.
func (b *blobWriter) place(ctx context.Context, draft string, blob File) error {
	path := b.folder.Path(blob)
	there, err := measure(ctx, b.folder.Dir, blob.Name, io.Discard)
	switch {
	case errors.Is(err, os.ErrNotExist):
		err = folder.Make(filepath.Dir(path))
	case err == nil && there == blob:
		return os.Remove(draft)
	case err == nil:
		err = b.folder.eachListedBlob(ctx, func(listed File) error {
			if listed.Name == blob.Name && listed != blob {
				return fmt.Errorf("an earlier backup has other bytes as %s: name a new folder", path)
			}
			return nil
		})
	}
	if err != nil {
		return err
	}
	return os.Rename(draft, path)
}

// save puts the blobs and their list on disk. It returns the list, or zero if there are no blobs.
func (b *blobWriter) save(ctx context.Context) (File, error) {
	if b.list == nil {
		return File{}, nil
	}
	if len(b.unsynced) > syncSingly {
		syscall.Sync()
	}
	for name := range b.unsynced {
		if err := syncPath(b.folder.path(name)); err != nil {
			return File{}, err
		}
	}
	if err := errors.Join(b.lines.Flush(), b.list.Sync()); err != nil {
		return File{}, err
	}
	return measure(ctx, b.folder.path(unfinishedName), b.listName, io.Discard)
}
