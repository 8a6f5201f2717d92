package backup

import (
	"context"
	"crypto/md5"
	"encoding/hex"
	"fmt"
	"io"

	"pgjsonb-storaged/cmd/pgjsonb-storaged/internal/filestorage"
	"pgjsonb-storaged/cmd/pgjsonb-storaged/internal/transfer"
	"pgjsonb-storaged/internal/folder"
	"pgjsonb-storaged/internal/zodb"
	"pgjsonb-storaged/storage"
)

// A partWriter copies a plan's transactions to the unfinished folder, and completes the plan's run.
type partWriter struct {
	*plan
	transfer.Copier
	progress transfer.Progress
	offsets  *offsets
	open     zodb.TID // the transaction that has been begun and not ended, or zero
}

// writePart leaves the run's part, blobs and offsets on disk, and returns the chain with the run added.
func (b *Backup) writePart(ctx context.Context, w *writable, p *plan, name string) (chain Chain, err error) {
	partName := name + ".deltafs"
	if p.full() {
		partName = name + ".fs"
	}
	if err := folder.Make(w.path(unfinishedName)); err != nil {
		return chain, err
	}
	file, err := folder.Create(w.path(unfinishedName, partName), fileMode)
	if err != nil {
		return chain, err
	}
	defer file.Close()
	index, err := openOffsets(w.Dir, p.chain.Offsets)
	defer index.close()
	if err != nil {
		return chain, err
	}
	blobs := &blobWriter{folder: w, listName: name + ".blobs"}
	defer blobs.close()

	part := &partWriter{plan: p, progress: b.Progress, offsets: index, Copier: transfer.Copier{
		DB: b.DB, Storage: b.Storage,
		Writer:   filestorage.NewPartWriter(file, filestorage.MagicPython3, p.chain.size(), index),
		SaveBlob: func(oid zodb.OID, tid zodb.TID, content io.Reader) error { return blobs.add(ctx, oid, tid, content) },
	}}
	if err := part.copyAll(ctx); err != nil {
		return chain, err
	}
	if err := file.Sync(); err != nil {
		return chain, err
	}
	w.notes = append(w.notes, part.Summary.Notes...)

	run, count, sum := p.run, part.Summary, md5.New()
	run.Transactions, run.Records, run.Blobs, run.LostBlobs = count.Transactions, count.Records, count.Blobs, count.LostBlobs
	run.OddBlobs = part.OddBlobs
	run.Part, err = measure(ctx, w.path(unfinishedName), partName, sum)
	if err != nil {
		return chain, err
	}
	run.MD5, run.BlobBytes = hex.EncodeToString(sum.Sum(nil)), blobs.bytes
	run.BlobList, err = blobs.save(ctx)
	if err != nil {
		return chain, err
	}
	chain = p.chain
	chain.Runs = append(append([]Run{}, chain.Runs...), run)
	chain.Offsets, err = index.save()
	return chain, err
}

// size is that of the Data.fs that the chain's parts make.
func (c *Chain) size() (size int64) {
	for _, run := range c.Runs {
		size += run.Part.Size
	}
	return size
}

const extentSQL = `SELECT coalesce(sum(total_size), 0)::bigint FROM transaction_log WHERE tid > $1`

// copyAll copies the transactions that may have lost revisions, accounts for what is lost, and copies the rest.
func (p *partWriter) copyAll(ctx context.Context) error {
	var done, total int64
	if err := p.transactions.QueryRow(ctx, extentSQL, []any{int64(p.before.Last)}, &total); err != nil {
		return fmt.Errorf("measure what is new: %w", err)
	}
	for accounted := false; ; {
		entry, err := p.transactions.Next(ctx)
		if err != nil {
			return err
		}
		if !accounted && (entry == nil || entry.TID > p.transactions.Span().Held) {
			accounted = true
			if err := p.accountForPack(ctx, entry); err != nil {
				return err
			}
		}
		if err := p.end(); err != nil || entry == nil {
			return err
		}
		if err := p.Copy(ctx, p.transactions, entry); err != nil {
			return err
		}
		p.open, done = entry.TID, done+entry.Size
		if p.progress != nil {
			p.progress("backing up", done, total)
		}
	}
}

func (p *partWriter) end() error {
	if p.open == 0 {
		return nil
	}
	p.open = 0
	return p.Writer.End()
}

const packTIDSQL = `SELECT pack_tid FROM pgjsonb_database`

// accountForPack finds from where the run is exact, and deletes the objects that pack has removed.
// It is called when all transactions up to the iterator's held tid are copied; next is the one after, or nil.
func (p *partWriter) accountForPack(ctx context.Context, next *storage.LogEntry) error {
	// Read again, since on a standby or with a role that may only read, pruning has gone on.
	var packed zodb.TID
	if err := p.transactions.QueryRow(ctx, packTIDSQL, nil, &packed); err != nil {
		return fmt.Errorf("read how far the database is packed: %w", err)
	}
	held := p.transactions.Span().Held
	hasGap := min(packed, held) > p.before.Last
	p.run.ExactFrom = max(p.before.Last, min(packed, held))
	if p.before.ExactFrom == p.before.Last { // the run may begin among an imported storage's packed transactions
		earliest, err := storage.Earliest(ctx, p.DB)
		if err != nil {
			return err
		}
		p.run.ExactFrom = max(p.run.ExactFrom, min(earliest, p.run.Last))
	}

	// Where the deletions go: at the end of the gap, or else straight after the run before.
	at := max(held, p.before.Last+1)
	switch {
	case !hasGap && (p.full() || p.run.Packed.Equal(p.before.Packed)): // no pack can have removed anything
	case next != nil && next.TID == at: // no tid is free; it is only garbage, so the next run may see to it
		p.run.Packed = p.before.Packed
	default:
		deleted, err := p.deleteRemoved(ctx, max(held, p.before.Last), at)
		if err != nil {
			return err
		}
		if deleted && hasGap {
			p.run.ExactFrom = max(p.run.ExactFrom, at)
		}
	}
	if next == nil { // pack may have taken all of the last commit, and the file must still end with its tid
		return p.enter(p.run.Last)
	}
	return nil
}

const oidsPerQuery = 10_000

// deleteRemoved writes a deletion, in the transaction at, for each object that the chain has and
// the database lacks as of a tid. Pack leaves no other trace of garbage, or of a deletion that no run saw.
func (p *partWriter) deleteRemoved(ctx context.Context, asOf, at zodb.TID) (deleted bool, err error) {
	var batch []zodb.OID
	flush := func() error {
		absent, err := p.transactions.Absent(ctx, batch, asOf)
		batch = batch[:0]
		if err != nil || len(absent) == 0 {
			return err
		}
		deleted = true
		if err := p.enter(at); err != nil {
			return err
		}
		for _, oid := range absent {
			if err := p.Writer.Add(oid, nil, 0); err != nil {
				return err
			}
		}
		return nil
	}
	err = p.offsets.eachLiving(func(oid zodb.OID) error {
		batch = append(batch, oid)
		if len(batch) < oidsPerQuery {
			return nil
		}
		return flush()
	})
	if err == nil {
		err = flush()
	}
	return deleted, err
}

// enter begins a transaction of the backup's own, unless the open one has that tid.
func (p *partWriter) enter(tid zodb.TID) error {
	if p.open == tid {
		return nil
	}
	if err := p.end(); err != nil {
		return err
	}
	status := byte(' ')
	if tid <= p.run.PackTID {
		status = 'p'
	}
	p.open = tid
	return p.Writer.Begin(zodb.Metadata{TID: tid, Status: status, Description: []byte(transfer.RemovalDescription)})
}
