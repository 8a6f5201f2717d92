package transfer

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"sync"

	"github.com/jackc/pgx/v5"
	"golang.org/x/sync/errgroup"

	"pgjsonb-storaged/cmd/pgjsonb-storaged/internal/filestorage"
	"pgjsonb-storaged/internal/zodb"
	"pgjsonb-storaged/schema"
)

// A job is whole transactions of about this many bytes of the file.
const jobBytes = 2 << 20

// A planned is a transaction, and what becomes of each of its records.
type planned struct {
	*filestorage.Transaction
	prev  zodb.TID
	last  bool
	fates []fate
}

type fate struct {
	supersededBy zodb.TID // zero if it is current
	creates      bool
}

const (
	// It waits for the commits that a killed import had already sent.
	settleSQL = `BEGIN; LOCK TABLE transaction_log IN SHARE MODE; COMMIT`
	coverSQL  = `SELECT low FROM pgjsonb_cover($1)`
	// The file's own pointers to earlier records are not used: pack clears them.
	fatesSQL = `
SELECT zoid, coalesce(lead(tid) OVER revisions, 0), lag(tid) OVER revisions IS NULL
FROM surveyed WINDOW revisions AS (PARTITION BY zoid ORDER BY tid) ORDER BY tid, n`
)

// load writes each record straight to its final place, so loaders need no order among
// themselves. The log tells which transactions an earlier run has done.
// Revisions that were superseded at or before packTID are left out.
func (im *Import) load(ctx context.Context, found survey, packTID zodb.TID) error {
	if _, err := im.conn.Exec(ctx, settleSQL); err != nil {
		return fmt.Errorf("wait for the last import: %w", err)
	}
	if im.Storage.Mode == schema.Preserving {
		if err := im.cover(ctx, found.partitions); err != nil {
			return fmt.Errorf("make a history partition: %w", err)
		}
	}
	var (
		mu   sync.Mutex
		done int64
	)
	report := func(count Summary, bytes int64) {
		mu.Lock()
		defer mu.Unlock()
		im.summary.add(count)
		done += bytes
		im.Progress("importing", done, found.offset)
	}
	jobs := make(chan []planned)
	group, ctx := errgroup.WithContext(ctx)
	for range min(runtime.GOMAXPROCS(0)+1, 8) { // one more, since each also waits for PostgreSQL
		l := &loader{source: im.Source, reader: im.Source.Reader(found.offset), blobs: im.Storage.Blobs, packTID: packTID}
		group.Go(func() error { return l.run(ctx, im.DB, jobs, report) })
	}
	group.Go(func() error {
		defer close(jobs)
		return im.plan(ctx, found, jobs)
	})
	return group.Wait()
}

// cover makes partitions that end at about the given tids, and fills any gap below them.
func (im *Import) cover(ctx context.Context, tids []zodb.TID) error {
	var covered zodb.TID
	for _, tid := range tids {
		for low := tid + 1; low > covered; {
			if err := im.conn.QueryRow(ctx, coverSQL, int64(low-1)).Scan(&low); err != nil {
				return err
			}
		}
		covered = tid
	}
	return nil
}

func (im *Import) plan(ctx context.Context, found survey, jobs chan<- []planned) error {
	fates, _ := im.conn.Query(ctx, fatesSQL) // the rows report the error
	defer fates.Close()
	var (
		job  []planned
		prev zodb.TID
	)
	for t, err := range im.Source.Reader(found.offset).Transactions(filestorage.Start, 0) {
		if err != nil {
			return fmt.Errorf("read the source again: %v", err) //nolint:errorlint // unlike damage seen at first, it leaves the import unfinished
		}
		p := planned{Transaction: t, prev: prev, last: t.TID == found.after}
		if err := p.readFates(fates); err != nil {
			return err
		}
		if job, prev = append(job, p), t.TID; p.last || t.End-job[0].Offset >= jobBytes {
			select {
			case jobs <- job:
				job = nil
			case <-ctx.Done():
				return ctx.Err()
			}
		}
	}
	if fates.Next() || prev != found.after {
		return errChanged
	}
	return fates.Err()
}

func (p *planned) readFates(rows pgx.Rows) error {
	p.fates = make([]fate, len(p.Records))
	for i, record := range p.Records {
		if !rows.Next() {
			if err := rows.Err(); err != nil {
				return fmt.Errorf("sort the source's records: %w", err)
			}
			return errChanged
		}
		var zoid int64
		if err := rows.Scan(&zoid, &p.fates[i].supersededBy, &p.fates[i].creates); err != nil || zodb.OID(zoid) != record.OID {
			return errors.Join(err, errChanged)
		}
	}
	return nil
}
