package transfer

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"syscall"

	"pgjsonb-storaged/cmd/pgjsonb-storaged/internal/filestorage"
	"pgjsonb-storaged/internal/folder"
	"pgjsonb-storaged/internal/pg"
	"pgjsonb-storaged/internal/zodb"
	"pgjsonb-storaged/storage"
)

// An Export writes the database, as of its start, to a new FileStorage. The file gets
// its name only when it and its blobs are whole and on disk.
type Export struct {
	DB            *pg.DB
	Storage       *storage.Storage
	Path, BlobDir string
	Python2       bool
	At            *storage.Past // if set, the export ends at that moment
	Progress      Progress

	copier  Copier
	blobDir *filestorage.BlobDir // nil until the first blob
	total   int64                // bytes of records
}

// Run leaves nothing behind if it fails.
func (e *Export) Run(ctx context.Context) (_ Summary, err error) {
	if e.BlobDir == "" {
		e.BlobDir = filepath.Join(filepath.Dir(e.Path), "blobs")
	}
	if err := e.checkPlaces(ctx); err != nil {
		return Summary{}, err
	}
	file, err := folder.Create(e.Path+"."+rand.Text()[:10]+".part", 0o666)
	if err != nil {
		return Summary{}, err
	}
	defer func() {
		_ = file.Close() // it has been synced, or is not wanted
		if err != nil {
			e.discard(file.Name())
		}
	}()
	magic := filestorage.MagicPython3
	if e.Python2 {
		magic = filestorage.MagicPython2
	}
	e.copier = Copier{DB: e.DB, Storage: e.Storage, SaveBlob: e.saveBlob}
	e.copier.Writer, err = filestorage.NewWriter(file, magic)
	if err != nil {
		return Summary{}, err
	}
	if err := e.write(ctx); err != nil {
		return Summary{}, err
	}
	return e.copier.Summary, e.publish(file)
}

const extentSQL = `SELECT coalesce(sum(total_size), 0)::bigint, EXISTS (SELECT FROM blob_state) FROM transaction_log WHERE tid <= $1`

func (e *Export) lastTID() zodb.TID {
	if e.At != nil {
		return e.At.TID
	}
	return zodb.MaxTID
}

func (e *Export) checkPlaces(ctx context.Context) error {
	for _, path := range []string{e.Path, e.Path + ".index"} {
		if _, err := os.Lstat(path); err == nil {
			return fmt.Errorf("%s exists already: name a new file", path)
		}
	}
	var hasBlobs bool
	if err := e.DB.QueryRow(ctx, extentSQL, int64(e.lastTID())).Scan(&e.total, &hasBlobs); err != nil {
		return fmt.Errorf("measure the database: %w", err)
	}
	if hasBlobs {
		return e.checkBlobDir()
	}
	return nil
}

func (e *Export) checkBlobDir() error {
	entries, err := os.ReadDir(e.BlobDir)
	for _, entry := range entries {
		if entry.Name() != "lost+found" {
			return fmt.Errorf("the blob folder %s is not empty: name another with --blob-dir", e.BlobDir)
		}
	}
	if errors.Is(err, os.ErrNotExist) {
		return nil
	}
	return err
}

func (e *Export) discard(part string) {
	_ = os.Remove(part) // the failure to report is the first
	if e.blobDir != nil {
		e.blobDir.Empty()
	}
}

func (e *Export) publish(file *os.File) error {
	if e.blobDir != nil {
		syscall.Sync() // far quicker than each file and its eight folders
	}
	if err := file.Sync(); err != nil {
		return err
	}
	if err := os.Rename(file.Name(), e.Path); err != nil {
		return err
	}
	dir, err := os.Open(filepath.Dir(e.Path))
	if err != nil {
		return err
	}
	defer dir.Close()
	return dir.Sync()
}

func (e *Export) write(ctx context.Context) error {
	transactions, err := e.Storage.Iterate(ctx, 0, e.lastTID())
	if err != nil {
		return err
	}
	defer transactions.Close()
	for done := int64(0); ; {
		entry, err := transactions.Next(ctx)
		if entry == nil && err == nil && e.At != nil {
			return e.At.Check(ctx)
		}
		if entry == nil {
			return err
		}
		if err := e.copier.Copy(ctx, transactions, entry); err != nil {
			return err
		}
		if err := e.copier.Writer.End(); err != nil {
			return err
		}
		done += entry.Size
		e.Progress("exporting", done, e.total)
	}
}

func (e *Export) saveBlob(oid zodb.OID, tid zodb.TID, content io.Reader) (err error) {
	if e.blobDir == nil {
		if err := e.checkBlobDir(); err != nil {
			return err
		}
		e.blobDir, err = filestorage.CreateBlobDir(e.BlobDir)
		if err != nil {
			return err
		}
	}
	return folder.WriteFile(e.blobDir.File(oid, tid), content, 0o444)
}
