package transfer

import (
	"context"
	"fmt"
	"slices"

	"github.com/jackc/pgx/v5"

	"pgjsonb-storaged/blobs"
	"pgjsonb-storaged/cmd/pgjsonb-storaged/internal/filestorage"
	"pgjsonb-storaged/codec"
	"pgjsonb-storaged/internal/pg"
	"pgjsonb-storaged/internal/zodb"
)

// Rows are sent when they hold this many bytes, however large their transaction.
const flushBytes = 4 << 20

var (
	stateColumns = []string{
		"zoid", "tid", "data_txn", "state_size", "creates_object", "deleted", "class_mod", "class_name", "state", "refs", "layout", "raw",
	}
	historyColumns = append(slices.Clone(stateColumns), "superseded_by")
	logColumns     = []string{
		"tid", "prev_tid", "status", "username", "username_raw", "description", "description_raw", "extension", "oids", "total_size",
	}
)

const loadedSQL = `SELECT ARRAY(SELECT tid FROM transaction_log WHERE tid BETWEEN $1 AND $2 ORDER BY tid)`

// A loader transcodes jobs and copies them in, each as one SQL transaction.
type loader struct {
	source  *Source
	reader  *filestorage.Reader
	blobs   *blobs.Store
	packTID zodb.TID

	// Of the job in hand.
	tx                       pgx.Tx
	current, superseded, log [][]any
	bytes                    int
	count                    Summary
}

func (l *loader) run(ctx context.Context, db *pg.DB, jobs <-chan []planned, report func(Summary, int64)) error {
	conn, err := db.Connect(ctx)
	if err != nil {
		return err
	}
	defer pg.Close(conn)
	for job := range jobs {
		err := pgx.BeginFunc(ctx, conn, func(tx pgx.Tx) error {
			l.tx, l.count = tx, Summary{}
			return l.load(ctx, job)
		})
		if err != nil {
			return err
		}
		report(l.count, job[len(job)-1].End-job[0].Offset)
	}
	return nil
}

func (l *loader) load(ctx context.Context, job []planned) error {
	var loaded []int64
	if err := l.tx.QueryRow(ctx, loadedSQL, int64(job[0].TID), int64(job[len(job)-1].TID)).Scan(&loaded); err != nil {
		return fmt.Errorf("look for what is imported: %w", err)
	}
	for _, p := range job {
		_, done := slices.BinarySearch(loaded, int64(p.TID))
		wanted := p.TID > l.packTID || p.last || slices.ContainsFunc(p.fates, l.keeps)
		if wanted && !done {
			if err := l.transaction(ctx, p); err != nil {
				return err
			}
		}
	}
	if err := l.flush(ctx); err != nil {
		return err
	}
	return refuseAdditions(ctx, l.tx) // one may have come since the import began
}

func (l *loader) keeps(f fate) bool { return f.supersededBy == 0 || f.supersededBy > l.packTID }

func (l *loader) transaction(ctx context.Context, p planned) error {
	files := l.blobs.NewBatch()
	defer files.Close()
	zoids, size := make([]int64, len(p.Records)), int64(0)
	for i, record := range p.Records {
		zoids[i], size = int64(record.OID), size+record.Size
		if l.keeps(p.fates[i]) {
			if err := l.record(ctx, p.TID, record, p.fates[i], files); err != nil {
				return err
			}
		}
	}
	user, userRaw := pg.AsText(p.User)
	description, descriptionRaw := pg.AsText(p.Description)
	l.log = append(l.log, []any{
		int64(p.TID), int64(p.prev), int16(p.Status), user, userRaw, description, descriptionRaw, append([]byte{}, p.Extension...), zoids, size,
	})
	l.count.Transactions++
	if err := files.Stage(ctx); err != nil {
		return err
	}
	return files.Attach(ctx, l.tx, p.TID)
}

func (l *loader) record(ctx context.Context, tid zodb.TID, record filestorage.Record, f fate, files *blobs.Batch) error {
	data, err := l.reader.Data(record)
	if err != nil {
		return err
	}
	row := codec.Row{Refs: []zodb.OID{}}
	if data != nil {
		row = codec.Encode(data)
	}
	if _, err := l.source.copyBlob(files, record, row, &l.count); err != nil {
		return err
	}
	var refs, dataTxn any
	if row.Refs != nil {
		refs = pg.Zoids(row.Refs)
	}
	if record.DataTxn != 0 {
		dataTxn = int64(record.DataTxn)
	}
	values := []any{
		int64(record.OID), int64(tid), dataTxn, record.Size, f.creates, data == nil, row.ClassMod, row.ClassName, row.State, refs, row.Layout, row.Raw,
		int64(f.supersededBy),
	}
	if f.supersededBy == 0 {
		l.current = append(l.current, values[:len(stateColumns)])
	} else {
		l.superseded = append(l.superseded, values)
	}
	l.count.Records++
	const overhead = 400 // of a row in memory
	if l.bytes += len(row.State) + len(row.Raw) + overhead; l.bytes >= flushBytes {
		return l.flush(ctx)
	}
	return nil
}

func (l *loader) flush(ctx context.Context) (err error) {
	send := func(table string, columns []string, rows [][]any) {
		if len(rows) > 0 && err == nil {
			if _, err = l.tx.CopyFrom(ctx, pgx.Identifier{table}, columns, pgx.CopyFromRows(rows)); err != nil {
				err = fmt.Errorf("copy into %s: %w", table, err)
			}
		}
	}
	send("object_state", stateColumns, l.current)
	send("object_history", historyColumns, l.superseded)
	send("transaction_log", logColumns, l.log)
	l.current, l.superseded, l.log, l.bytes = nil, nil, nil, 0
	return err
}
