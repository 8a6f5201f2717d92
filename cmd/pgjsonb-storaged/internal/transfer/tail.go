package transfer

import (
	"context"
	"errors"
	"fmt"
	"time"

	"pgjsonb-storaged/cmd/pgjsonb-storaged/internal/filestorage"
	"pgjsonb-storaged/internal/zodb"
	"pgjsonb-storaged/storage"
)

const followInterval = 100 * time.Millisecond

var errDiverged = errors.New("the database holds something else: it has commits that the source lacks. " +
	"Either a client has written to it, or the source was packed or replaced")

// A tail commits what the source has gained since the bulk load.
type tail struct {
	*Import
	storage    *storage.Storage
	lastPacked bool // the status of the last whole transaction
}

func (im *Import) tail(ctx context.Context) (err error) {
	t := &tail{Import: im}
	if t.storage, err = storage.Open(ctx, im.DB, im.Storage); err != nil {
		return err
	}
	im.summary.Last = t.storage.Feed().Last()
	err = t.catchUp(ctx)
	if im.Follow && (err == nil || errors.Is(err, filestorage.ErrCutOff)) {
		im.Storage.Log.Info("following", "last_tid", im.summary.Last, "to_finish", "stop the site, then press Ctrl-C")
		err = t.follow(ctx)
	}
	if t.lastPacked && (errors.Is(err, filestorage.ErrCutOff) || im.Source.Truncated) {
		im.summary.note("the cut may be in the packed part, and then objects are MISSING: import a whole copy to complete it, or run `check`")
	}
	return im.summary.noteEnd(im.Source, im.at.offset, err)
}

func (t *tail) follow(ctx context.Context) error {
	for {
		select {
		case <-ctx.Done():
		case <-time.After(followInterval):
		}
		last := ctx.Err() != nil // asked first, so that the last look begins after the signal
		if err := t.catchUp(context.WithoutCancel(ctx)); last || err != nil && !errors.Is(err, filestorage.ErrCutOff) {
			return err
		}
	}
}

func (t *tail) catchUp(ctx context.Context) error {
	size, err := t.Source.Size()
	if err != nil {
		return err
	}
	if !t.unchanged(size) {
		return errChanged
	}
	reader := t.Source.Reader(size)
	var stopped error
	for txn, err := range reader.Transactions(t.at.offset, t.at.after) {
		if stopped = err; err != nil {
			break
		}
		switch {
		case txn.TID <= t.summary.Last: // an earlier run's
			if err := t.notPackedSince(ctx, txn); err != nil {
				return err
			}
			if err := t.notReplacedSince(ctx, txn); err != nil {
				return err
			}
		case t.at.after != t.summary.Last:
			return errDiverged
		default:
			if err := t.commit(ctx, reader, txn); err != nil {
				return err
			}
		}
		t.at, t.seen = position{txn.End, txn.TID}, position{txn.Offset, t.at.after}
		t.lastPacked = txn.Status == zodb.StatusPacked
		t.renumbered.add(txn)
	}
	if t.at.after != t.summary.Last {
		return errDiverged
	}
	if t.Source.Replaced() {
		return errChanged
	}
	return stopped
}

const importedPackedSQL = `SELECT EXISTS (SELECT FROM transaction_log WHERE tid = $1 AND status = ascii('p'))`

// notPackedSince tells a transaction that was packed after its import from one that came
// packed, as it does when a whole copy of a packed file completes one that was cut off.
func (t *tail) notPackedSince(ctx context.Context, txn *filestorage.Transaction) error {
	if txn.Status != zodb.StatusPacked {
		return nil
	}
	var same bool
	if err := t.conn.QueryRow(ctx, importedPackedSQL, int64(txn.TID)).Scan(&same); err != nil {
		return fmt.Errorf("look up transaction %s: %w", txn.TID, err)
	}
	if !same {
		return errChanged
	}
	return nil
}

// unchanged reports whether the last transaction read is still where it was.
func (t *tail) unchanged(size int64) bool {
	for txn, err := range t.Source.Reader(min(size, t.at.offset)).Transactions(t.seen.offset, t.seen.after) {
		t.lastPacked = err == nil && txn.Status == zodb.StatusPacked
		return err == nil && t.at == position{txn.End, txn.TID}
	}
	return t.at.offset == filestorage.Start
}

func (t *tail) commit(ctx context.Context, reader *filestorage.Reader, txn *filestorage.Transaction) error {
	to, err := t.storage.Begin(txn.Metadata)
	if err != nil {
		return err
	}
	defer to.Abort()
	count := Summary{Transactions: 1, Records: int64(len(txn.Records))}
	for _, record := range txn.Records {
		if err := t.restore(to, reader, record, &count); err != nil {
			return err
		}
	}
	_, err = to.Vote(ctx)
	if t.storage.Feed().Last() != t.summary.Last { // the vote has brought the feed up to date
		return errDiverged
	}
	if err == nil {
		_, err = to.Finish(context.WithoutCancel(ctx))
	}
	if err != nil {
		return fmt.Errorf("import transaction %s: %w", txn.TID, err)
	}
	t.summary.add(count)
	t.summary.Last = txn.TID
	return nil
}

func (t *tail) restore(to *storage.Transaction, reader *filestorage.Reader, record filestorage.Record, count *Summary) error {
	data, err := reader.Data(record)
	if err != nil {
		return err
	}
	if err := to.Restore(record.OID, data, record.DataTxn); err != nil || data == nil {
		return err
	}
	row, err := to.Row(record.OID)
	if err != nil {
		return err
	}
	files, err := to.Blobs()
	if err != nil {
		return err
	}
	lost, err := t.Source.copyBlob(files, record, row, count)
	if lost {
		to.AcceptLostBlob(record.OID)
	}
	return err
}
