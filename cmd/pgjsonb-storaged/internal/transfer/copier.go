package transfer

import (
	"context"
	"errors"
	"fmt"
	"io"

	"pgjsonb-storaged/cmd/pgjsonb-storaged/internal/filestorage"
	"pgjsonb-storaged/internal/pg"
	"pgjsonb-storaged/internal/zodb"
	"pgjsonb-storaged/storage"
)

// A Copier writes the database's transactions to a FileStorage, for an export or a backup.
type Copier struct {
	DB       *pg.DB
	Storage  *storage.Storage
	Writer   *filestorage.Writer
	SaveBlob func(oid zodb.OID, tid zodb.TID, content io.Reader) error
	Summary  Summary
	OddBlobs int64 // see storage.Record.IsOddBlob
}

// Copy writes the transaction that the iterator is at. The caller ends it, with Writer.End.
func (c *Copier) Copy(ctx context.Context, transactions *storage.Iterator, entry *storage.LogEntry) error {
	if err := c.Writer.Begin(c.truncateMetadata(entry.Metadata)); err != nil {
		return err
	}
	c.Summary.Transactions++
	c.Summary.Last = entry.TID
	return eachRecord(ctx, transactions, entry.TID, func(record *storage.Record) error { return c.record(ctx, transactions, record) })
}

// truncateMetadata shortens what a FileStorage cannot hold, so that one long description
// does not make the whole copy fail.
func (c *Copier) truncateMetadata(m zodb.Metadata) zodb.Metadata {
	if max(len(m.User), len(m.Description), len(m.Extension)) <= filestorage.MaxText {
		return m
	}
	c.Summary.note("transaction %s: a user or description over %d bytes is cut, and such an extension left out", m.TID, filestorage.MaxText)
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

func (c *Copier) record(ctx context.Context, transactions *storage.Iterator, record *storage.Record) error {
	if record.MayBeBlob {
		err := c.blob(ctx, record)
		if _, missing := errors.AsType[*zodb.KeyError](err); missing {
			return c.recordWithoutBlob(ctx, transactions, record)
		}
		if err != nil {
			return err
		}
	}
	return c.add(record)
}

// recordWithoutBlob finds out why a record's blob was not found, and acts on that.
func (c *Copier) recordWithoutBlob(ctx context.Context, transactions *storage.Iterator, record *storage.Record) error {
	// Pruning and pack remove a blob before its record, so the record may be about to go too.
	gone, err := dropped(ctx, c.DB, record.TID, []zodb.OID{record.OID})
	if err != nil {
		return err
	}
	// Asked last, because it fails if the answers so far came from an emptied database.
	exists, err := transactions.HasBlob(ctx, record.OID)
	switch {
	case err != nil:
		return err
	case exists: // the server that was asked first was behind
		if err := c.blob(ctx, record); err != nil {
			return fmt.Errorf("read blob %s of %s: %w", record.OID, record.TID, err)
		}
	case gone[record.OID]:
		return nil
	case record.IsBlob:
		c.Storage.Log.Warn("the database lacks a blob's bytes", "oid", record.OID, "tid", record.TID)
		c.Summary.LostBlobs++
	}
	return c.add(record)
}

func (c *Copier) add(record *storage.Record) error {
	c.Summary.Records++
	return c.Writer.Add(record.OID, record.Data, record.DataTxn)
}

// noteOddBlob names only the first, since a site may have very many.
func (c *Copier) noteOddBlob(record *storage.Record) {
	c.OddBlobs++
	if c.OddBlobs == 1 {
		c.Summary.note("object %s has a blob, though its class is not ZODB.blob.Blob. Every such blob is saved, and `restore` "+
			"brings it back from a backup, but `import` and ZODB's own copying leave it out", record.OID)
	}
}

func (c *Copier) blob(ctx context.Context, record *storage.Record) error {
	blob, err := c.Storage.Blobs.Open(ctx, record.OID, record.TID)
	if err != nil {
		return err
	}
	defer blob.Close()
	c.Summary.Blobs++
	if record.IsOddBlob {
		c.noteOddBlob(record)
	}
	return c.SaveBlob(record.OID, record.TID, blob)
}
