package transfer

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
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

	writer  *filestorage.Writer
	blobDir *filestorage.BlobDir // nil until the first blob
	total   int64                // bytes of records
	summary Summary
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
	e.writer, err = filestorage.NewWriter(file, magic)
	if err != nil {
		return Summary{}, err
	}
	if err := e.write(ctx); err != nil {
		return Summary{}, err
	}
	return e.summary, e.publish(file)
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
		if err := e.writer.Begin(e.truncateMetadata(entry.Metadata)); err != nil {
			return err
		}
		err = eachRecord(ctx, transactions, entry.TID, func(record *storage.Record) error { return e.record(ctx, transactions, record) })
		err = errors.Join(err, e.writer.End())
		if err != nil {
			return err
		}
		e.summary.Transactions++
		e.summary.Last, done = entry.TID, done+entry.Size
		e.Progress("exporting", done, e.total)
	}
}

// truncateMetadata shortens what a FileStorage cannot hold, so that one long description
// does not make the whole export fail.
func (e *Export) truncateMetadata(m zodb.Metadata) zodb.Metadata {
	if max(len(m.User), len(m.Description), len(m.Extension)) <= filestorage.MaxText {
		return m
	}
	e.summary.note("transaction %s: a user or description over %d bytes is cut, and such an extension left out", m.TID, filestorage.MaxText)
	m.User, m.Description = m.User[:min(len(m.User), filestorage.MaxText)], m.Description[:min(len(m.Description), filestorage.MaxText)]
	if len(m.Extension) > filestorage.MaxText {
		m.Extension = nil
	}
	return m
}

func eachRecord(ctx context.Context, transactions *storage.Iterator, tid zodb.TID, visit func(*storage.Record) error) error {
	records, err := transactions.Records(ctx, tid)
	for err == nil {
		var record *storage.Record
		record, err = records.Next(ctx)
		if record == nil {
			break
		}
		err = visit(record)
	}
	return err
}

func (e *Export) record(ctx context.Context, transactions *storage.Iterator, record *storage.Record) error {
	if record.MayBeBlob {
		err := e.blob(ctx, record)
		if _, missing := errors.AsType[*zodb.KeyError](err); missing {
			return e.recordWithoutBlob(ctx, transactions, record)
		}
		if err != nil {
			return err
		}
	}
	return e.add(record)
}

// recordWithoutBlob finds out why a record's blob was not found, and acts on that.
func (e *Export) recordWithoutBlob(ctx context.Context, transactions *storage.Iterator, record *storage.Record) error {
	// Pruning and pack remove a blob before its record, so the record may be about to go too.
	gone, err := dropped(ctx, e.DB, record.TID, []zodb.OID{record.OID})
	if err != nil {
		return err
	}
	// Asked last, because it fails if the answers so far came from an emptied database.
	exists, err := transactions.HasBlob(ctx, record.OID)
	switch {
	case err != nil:
		return err
	case exists: // the server that was asked first was behind
		if err := e.blob(ctx, record); err != nil {
			return fmt.Errorf("read blob %s of %s: %w", record.OID, record.TID, err)
		}
	case gone[record.OID]:
		return nil
	case record.IsBlob:
		e.Storage.Log.Warn("the database lacks a blob's bytes", "oid", record.OID, "tid", record.TID)
		e.summary.LostBlobs++
	}
	return e.add(record)
}

func (e *Export) add(record *storage.Record) error {
	e.summary.Records++
	return e.writer.Add(record.OID, record.Data, record.DataTxn)
}

func (e *Export) blob(ctx context.Context, record *storage.Record) error {
	blob, err := e.Storage.Blobs.Open(ctx, record.OID, record.TID)
	if err != nil {
		return err
	}
	defer blob.Close()
	if e.blobDir == nil {
		if err := e.checkBlobDir(); err != nil {
			return err
		}
		e.blobDir, err = filestorage.CreateBlobDir(e.BlobDir)
		if err != nil {
			return err
		}
	}
	e.summary.Blobs++
	return folder.WriteFile(e.blobDir.File(record.OID, record.TID), blob, 0o444)
}
