package backup

import (
	"context"
	"errors"
	"fmt"
	"time"

	"pgjsonb-storaged/internal/zodb"
	"pgjsonb-storaged/schema"
	"pgjsonb-storaged/storage"
)

// ErrEmpty means that the database has no commits. It gets no backup, which would hide the last good one.
var ErrEmpty = errors.New("the database is empty, so there is nothing to back up")

// A plan is what a run is to read, and which chain it adds to.
type plan struct {
	transactions *storage.Iterator
	chain        Chain // without runs, if this one is full
	run          Run   // as far as it is known before the reading
	before       Run   // zero if this one is full
}

func (p *plan) full() bool { return len(p.chain.Runs) == 0 }

// plan goes on with the newest chain, unless there is a reason for a new one. The caller must close the iterator.
func (b *Backup) plan(ctx context.Context, w *writable, reason string) (*plan, error) {
	chain := w.Newest()
	switch {
	case chain == nil:
		reason = "it is the first in this folder"
	case reason == "":
		reason = w.whyNotAddTo(chain)
	}
	if reason != "" {
		return b.begin(ctx, Chain{Reason: reason}, Run{})
	}
	p, err := b.begin(ctx, *chain, *chain.End())
	if err != nil {
		return nil, err
	}
	reason, err = p.whyAnotherTimeline(ctx, chain)
	if reason == "" && err == nil {
		return p, nil
	}
	p.transactions.Close()
	if err != nil {
		return nil, err
	}
	return b.begin(ctx, Chain{Reason: reason}, Run{})
}

// whyNotAddTo looks at the sizes of a chain's files. It reads none, and leaves out the blobs.
func (w *writable) whyNotAddTo(chain *Chain) string {
	if len(chain.Offsets) == 0 {
		return "the one that the folder was adding to has been removed"
	}
	files := append([]File{}, chain.Offsets...)
	for _, run := range chain.Runs {
		files = append(files, run.Part)
		if run.BlobList.Name != "" {
			files = append(files, run.BlobList)
		}
	}
	for _, file := range files {
		if err := w.checkSize(file); err != nil {
			return err.Error()
		}
	}
	return ""
}

const factsSQL = `
SELECT loading, history_mode, collect_garbage, last_oid, pack_tid, finished_at,
       coalesce((SELECT token FROM transaction_log WHERE tid = $1), 0)
FROM pgjsonb_database, pgjsonb_pack, pgjsonb_oid`

// begin fixes the moment that the run saves.
func (b *Backup) begin(ctx context.Context, chain Chain, before Run) (*plan, error) {
	now := b.time() // first: every commit that ended before it is in the run
	transactions, err := b.Storage.Iterate(ctx, before.Last+1, zodb.MaxTID)
	if err != nil {
		return nil, err
	}
	span := transactions.Span()
	chain.Database, chain.Epoch = span.Database, span.Epoch
	run := Run{Time: now, Confirmed: now, Last: span.Last}
	var (
		loading bool
		lastOID int64
	)
	err = transactions.QueryRow(ctx, factsSQL, []any{int64(run.Last)},
		&loading, &run.HistoryMode, &run.CollectGarbage, &lastOID, &run.PackTID, &run.Packed, &run.Token)
	run.LastOID, run.Packed = zodb.OID(lastOID), run.Packed.UTC()
	switch {
	case err != nil:
		err = fmt.Errorf("read the database's settings: %w", err)
	case loading:
		err = schema.ErrLoading
	case run.Last == 0:
		err = ErrEmpty
	default:
		return &plan{transactions: transactions, chain: chain, run: run, before: before}, nil
	}
	transactions.Close()
	return nil, err
}

// A commit is an ancestor if its row is there, or the row of the commit that followed it.
// That pruning has passed its tid proves nothing.
const ancestorSQL = `
SELECT coalesce((SELECT token = $2 FROM transaction_log WHERE tid = $1),
                (SELECT prev_tid = $1 FROM transaction_log WHERE tid > $1 ORDER BY tid LIMIT 1), false)`

// whyAnotherTimeline is empty if the database's history continues the chain's.
func (p *plan) whyAnotherTimeline(ctx context.Context, chain *Chain) (string, error) {
	var isAncestor bool
	if err := p.transactions.QueryRow(ctx, ancestorSQL, []any{int64(p.before.Last), p.before.Token}, &isAncestor); err != nil {
		return "", fmt.Errorf("look for the last backup's commit: %w", err)
	}
	switch {
	case p.chain.Database != chain.Database:
		return "the last backup is of another database", nil
	case p.chain.Epoch != chain.Epoch:
		return "the database has been emptied or restored since the last backup", nil
	case !isAncestor && p.run.PackTID > p.before.Last:
		return "pruning or pack has removed the last backup's commit, so nothing proves that the database continues from it", nil
	case !isAncestor || p.run.Last < p.before.Last:
		return "the database lacks the last backup's commit, as after a restore or a failover", nil
	case p.run.PackTID < p.before.PackTID:
		return "the database has gone back to before a pack, as after a restore or a failover", nil
	}
	return "", nil
}

// nextName returns a name after all that the folder has, since repozo orders parts by name.
// Since repozo also skips a name that lies in the future, it waits for a second that is about to come.
func (w *writable) nextName(ctx context.Context, now time.Time) (string, error) {
	chain := w.Newest()
	if chain == nil {
		return now.Format(nameLayout), nil
	}
	last, err := time.Parse(nameLayout, chain.End().Name())
	if err != nil {
		return "", fmt.Errorf("%s is damaged: %w", w.path(manifestName), err)
	}
	free := last.Add(time.Second)
	name := free.Format(nameLayout)
	switch {
	case !now.Before(free):
		return now.Format(nameLayout), nil
	case now.Before(last):
		w.note("the clock is behind the last backup's time, so this one is named %s; until then repozo needs --date %[1]s to see it", name)
		return name, nil
	}
	select {
	case <-ctx.Done():
		return "", ctx.Err()
	case <-time.After(time.Until(free)):
		return name, nil
	}
}
