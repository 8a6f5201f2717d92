package storage

import (
	"context"
	"fmt"

	"github.com/jackc/pgx/v5"

	"pgjsonb-storaged/internal/pg"
	"pgjsonb-storaged/internal/zodb"
)

// A page of records ends at either bound.
const (
	recordsPerPage = 128
	bytesPerPage   = 4 << 20
)

// An Iterator reads the transactions committed before it began, oldest first. It
// holds back pruning and pack until it is closed, and is not safe for concurrent use.
// It gives all of them or fails: it never ends early.
type Iterator struct {
	storage    *Storage
	lease      *lease
	next, stop zodb.TID
	page       []LogEntry
	current    zodb.TID // the transaction last returned
	span       Span
}

// Iterate returns an iterator from start through stop.
func (s *Storage) Iterate(ctx context.Context, start, stop zodb.TID) (*Iterator, error) {
	lease, err := s.takeLease(ctx) // first: what is current at the snapshot must already be held
	if err != nil {
		return nil, err
	}
	if err := s.feed.Sync(ctx); err != nil {
		lease.release()
		return nil, err
	}
	lease.timeline.last = max(lease.timeline.last, s.feed.Last())
	stop = min(stop, lease.timeline.last)
	if !s.SupportsUndo() && lease.id == "" {
		lease.advance(stop) // pruning cannot be held back, and only the state at the end is promised
	}
	span := Span{Database: lease.timeline.database, Epoch: lease.timeline.epoch, Held: lease.tid, Last: stop}
	return &Iterator{storage: s, lease: lease, next: start, stop: stop, span: span}, nil
}

// A transaction whose revisions have all been packed away is left out, though its row may still be there.
const transactionsSQL = `
SELECT tid, CASE WHEN tid <= (SELECT pack_tid FROM pgjsonb_database) THEN ascii('p') ELSE status END,
       coalesce(username_raw, convert_to(username, 'UTF8')),
       coalesce(description_raw, convert_to(description, 'UTF8')), extension, total_size
FROM transaction_log
WHERE tid BETWEEN $1 AND $2 AND (tid > (SELECT pack_tid FROM pgjsonb_database) OR pgjsonb_has_revisions(tid, oids))
ORDER BY tid LIMIT 128`

// Next returns the next transaction, or nil after the last.
func (it *Iterator) Next(ctx context.Context) (*LogEntry, error) {
	it.lease.advance(it.current)
	if len(it.page) == 0 {
		// Also after the last transaction, since the caller has read its blobs in the meantime.
		var page []LogEntry
		err := it.lease.read(ctx, func(batch *pgx.Batch) {
			if it.next <= it.stop {
				queueEntries(batch, &page, transactionsSQL, bigint(it.next), bigint(it.stop))
			}
		})
		if err != nil {
			return nil, fmt.Errorf("iterate from %s: %w", it.next, err)
		}
		it.page = page
	}
	if len(it.page) == 0 {
		return nil, nil
	}
	if err := it.lease.renew(ctx); err != nil {
		return nil, err
	}
	entry := it.page[0]
	it.page, it.current, it.next = it.page[1:], entry.TID, entry.TID+1
	return &entry, nil
}

const hasBlobSQL = `SELECT EXISTS (SELECT FROM blob_state WHERE zoid = $1 AND tid = $2)`

// HasBlob reports whether a record of the current transaction has a blob. Unlike a
// failure to open the blob, its "no" is never due to a clear, a failover or a lost lease.
func (it *Iterator) HasBlob(ctx context.Context, oid zodb.OID) (has bool, err error) {
	err = it.lease.read(ctx, func(batch *pgx.Batch) {
		batch.Queue(hasBlobSQL, int64(oid), int64(it.current)).QueryRow(func(row pgx.Row) error { return row.Scan(&has) })
	})
	if err != nil {
		return false, fmt.Errorf("look for blob %s of %s: %w", oid, it.current, err)
	}
	return has, nil
}

// Close lets pruning and pack go on.
func (it *Iterator) Close() { it.lease.release() }

// A Record is one object's revision in a transaction.
type Record struct {
	OID     zodb.OID
	TID     zodb.TID
	Data    []byte   // nil if the transaction deleted the object
	DataTxn zodb.TID // an earlier revision with the same data, or zero
	// IsBlob goes by the class. MayBeBlob also holds if the class cannot be read, as in an
	// encrypted record, or if a client has stored a blob with a record of another class.
	IsBlob, MayBeBlob bool
	IsOddBlob         bool // it has a blob, and a class that ZODB gives none
}

// Records reads what is left of one transaction's records, in the order stored.
type Records struct {
	iterator *Iterator
	tid      zodb.TID
	held     zodb.TID   // the lease's tid when this began
	oids     []zodb.OID // not yet read
	page     []Record
}

// NULL if a pack has taken the whole transaction.
const writtenSQL = `SELECT (SELECT oids FROM transaction_log WHERE tid = $1)`

// Records starts on the records of the transaction that Next last returned.
func (it *Iterator) Records(ctx context.Context, tid zodb.TID) (*Records, error) {
	if tid != it.current {
		return nil, fmt.Errorf("the iterator is at transaction %s, not %s: read a transaction's records before the next transaction", it.current, tid)
	}
	var zoids []int64
	packed, err := it.storage.readOn(ctx, &it.lease.timeline, func(batch *pgx.Batch) {
		batch.Queue(writtenSQL, int64(tid)).QueryRow(func(row pgx.Row) error { return row.Scan(&zoids) })
	})
	if err == nil && zoids == nil && packed > it.lease.tid { // a pack that was already under way may take it
		err = ErrLeaseLost
	}
	if err != nil {
		return nil, fmt.Errorf("iterate over %s: %w", tid, err)
	}
	return &Records{iterator: it, tid: tid, held: it.lease.tid, oids: pg.OIDs(zoids)}, nil
}

// Next returns the next record, or nil after the last.
func (r *Records) Next(ctx context.Context) (*Record, error) {
	it := r.iterator
	for len(r.page) == 0 && len(r.oids) > 0 {
		var (
			page []Record
			read int
		)
		wanted := r.oids[:min(len(r.oids), recordsPerPage)]
		packed, err := it.storage.readOn(ctx, &it.lease.timeline, func(batch *pgx.Batch) {
			batch.Queue(recordsSQL, pg.Zoids(wanted), int64(r.tid), bytesPerPage).Query(func(rows pgx.Rows) (err error) {
				page, read, err = r.scanPage(rows, len(wanted))
				return err
			})
		})
		if err != nil {
			return nil, fmt.Errorf("iterate over %s: %w", r.tid, err)
		}
		if len(page) < read && packed > r.held { // records may be gone only if they were when the lease was taken
			return nil, ErrLeaseLost
		}
		r.page, r.oids = page, r.oids[read:]
	}
	if len(r.page) == 0 {
		return nil, nil
	}
	if err := it.lease.renew(ctx); err != nil {
		return nil, err
	}
	record := r.page[0]
	r.page = r.page[1:]
	return &record, nil
}

// data_txn is reported only while that revision exists, since a destination looks
// for it. The page is cut by size before any large value is fetched.
const recordsSQL = `
SELECT n, zoid, (SELECT true FROM blob_state b WHERE b.zoid = found.zoid AND b.tid = $2) IS NOT NULL,
       CASE WHEN data_txn IS NOT NULL AND data_txn = (
                SELECT tid FROM object_history WHERE zoid = found.zoid AND superseded_by > found.data_txn
                ORDER BY superseded_by LIMIT 1)
            THEN data_txn ELSE 0 END,
       tid, 0::bigint, deleted, class_mod, class_name, CASE WHEN raw IS NULL THEN state END, layout, raw
FROM (
    SELECT wanted.*, r.*, sum(r.state_size) OVER (ORDER BY n) - r.state_size AS bytes_before
    FROM unnest($1::bigint[]) WITH ORDINALITY AS wanted (zoid, n)
    CROSS JOIN LATERAL (
        (SELECT tid, data_txn, state_size, deleted, class_mod, class_name, state, layout, raw
         FROM object_state WHERE zoid = wanted.zoid AND tid = $2)
        UNION ALL
        (SELECT tid, data_txn, state_size, deleted, class_mod, class_name, state, layout, raw
         FROM object_history WHERE zoid = wanted.zoid AND superseded_by > $2 ORDER BY superseded_by LIMIT 1)
        LIMIT 1
    ) AS r
    WHERE r.tid = $2
) AS found
WHERE bytes_before <= $3
ORDER BY n`

// scanPage returns the records of the next few oids, and how many of those wanted that was.
func (r *Records) scanPage(rows pgx.Rows, wanted int) (page []Record, read int, err error) {
	for size := 0; rows.Next(); {
		var (
			n        int
			zoid     int64
			hasBlob  bool
			revision revisionRow
			record   = Record{TID: r.tid}
		)
		if err := rows.Scan(append([]any{&n, &zoid, &hasBlob, &record.DataTxn}, revision.scanTargets()...)...); err != nil {
			return nil, 0, err
		}
		record.OID, record.IsBlob = zodb.OID(zoid), zodb.IsBlobClass(revision.row.ClassMod, revision.row.ClassName)
		record.IsOddBlob = hasBlob && !record.IsBlob && revision.row.ClassName != ""
		record.MayBeBlob = record.IsBlob || hasBlob || revision.row.ClassName == "" && !revision.deleted
		record.Data, err = revision.data(record.OID)
		if err != nil {
			return nil, 0, err
		}
		page = append(page, record)
		size += len(record.Data)
		if size > bytesPerPage {
			return page, n, nil
		}
	}
	return page, wanted, rows.Err()
}
