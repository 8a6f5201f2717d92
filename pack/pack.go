package pack

import (
	"context"
	"fmt"
	"time"

	"pgjsonb-storaged/internal/pg"
	"pgjsonb-storaged/internal/zodb"
)

// Options say what a pack may remove.
type Options struct {
	// Before is the pack time: all that could be read at or after it is kept.
	Before time.Time
	NoGC   bool // remove old revisions only
	DryRun bool // count, and remove nothing
	// Progress, if set, hears of each phase as it begins, and of how far the whole is.
	Progress func(phase Phase, percent int64)
}

// A Phase is a step of a pack, described for a person.
type Phase string

// The phases, in their order.
const (
	Pruning    Phase = "removing old revisions"
	Marking    Phase = "finding what is reachable"
	Extending  Phase = "following recent commits"
	Condemning Phase = "condemning garbage"
	Sweeping   Phase = "removing garbage"
	Tidying    Phase = "tidying up"
)

// A Summary is what a pack removed, or would remove.
type Summary struct {
	Objects   int64
	Revisions int64 // superseded ones
	Blobs     int64 // revisions of blobs
	Bytes     int64 // of the records and the blobs
	// Notes say why the pack did less than it was asked to.
	Notes []string
}

// A run is one pack.
type run struct {
	*session
	Options
	summary Summary

	packed  zodb.TID // revisions superseded by then are removed
	horizon zodb.TID // objects written after it are roots
}

// Pack removes the revisions that were superseded by the pack time, and the objects
// that have been out of reach since then. If another pack is running it returns ErrBusy.
func Pack(ctx context.Context, db *pg.DB, options Options) (Summary, error) {
	s, err := beginPack(ctx, db)
	if err != nil {
		return Summary{}, err
	}
	defer s.end(ctx)
	r := &run{session: s, Options: options}
	steps := []func(context.Context) error{r.resume, r.chooseTIDs, r.prune, r.collect, r.tidy}
	if options.DryRun {
		steps = []func(context.Context) error{r.chooseTIDs, r.countHistory, r.collect, r.countDeleted}
	}
	for _, step := range steps {
		if err := step(ctx); err != nil {
			return r.summary, err
		}
	}
	return r.summary, nil
}

func (r *run) report(phase Phase, percent int64) {
	if r.Progress != nil {
		r.Progress(phase, percent)
	}
}

func (r *run) note(format string, args ...any) {
	r.summary.Notes = append(r.summary.Notes, fmt.Sprintf(format, args...))
}

const (
	settingsSQL = `SELECT (SELECT coalesce(max(tid), 0) FROM transaction_log), collect_garbage, gc_tid FROM pgjsonb_pack`
	horizonSQL  = `UPDATE pgjsonb_pack SET gc_tid = $1`
)

// chooseTIDs turns the pack time into r.packed and r.horizon. Unless this is a dry
// run, it records both in the database.
func (r *run) chooseTIDs(ctx context.Context) (err error) {
	var (
		last    zodb.TID
		allowed bool
	)
	if err := r.conn.QueryRow(ctx, settingsSQL).Scan(&last, &allowed, &r.horizon); err != nil {
		return fmt.Errorf("read the pack settings: %w", err)
	}
	wanted := min(zodb.TIDAt(r.Before), last)
	if r.DryRun {
		err = r.conn.QueryRow(ctx, newPackTIDSQL+" FROM pgjsonb_database", int64(wanted)).Scan(&r.packed)
	} else {
		r.packed, err = r.raisePackTID(ctx, wanted)
	}
	if err != nil {
		return err
	}
	if r.packed < wanted {
		r.note("an open iterator held the pack time back: pack again when the copy or export has ended")
	}
	if !allowed && !r.NoGC {
		r.NoGC = true
		r.note("no garbage was collected: it is turned off for this database (see `pack gc`)")
	}
	// In free mode, pruning may have moved the pack tid past the pack time. The horizon
	// does not follow it: objects written after the pack time must stay.
	r.horizon = max(r.horizon, min(wanted, r.packed))
	if !r.NoGC && !r.DryRun {
		_, err = r.conn.Exec(ctx, horizonSQL, int64(r.horizon))
	}
	return err
}

const countHistorySQL = `
SELECT 0, count(*), count(b.zoid), coalesce(sum(h.state_size + coalesce(b.blob_size, 0)), 0)::bigint
FROM object_history h LEFT JOIN blob_state b USING (zoid, tid) WHERE h.superseded_by <= $1`

func (r *run) countHistory(ctx context.Context) error {
	r.report(Pruning, 0)
	return r.addToSummary(ctx, "count old revisions", countHistorySQL, int64(r.packed))
}

func (r *run) prune(ctx context.Context) error {
	if err := r.countHistory(ctx); err != nil {
		return err
	}
	return r.dropHistory(ctx, r.packed)
}

// addToSummary runs a statement that returns objects, revisions, blobs and bytes.
func (r *run) addToSummary(ctx context.Context, what, sql string, args ...any) error {
	var s Summary
	if err := r.conn.QueryRow(ctx, sql, args...).Scan(&s.Objects, &s.Revisions, &s.Blobs, &s.Bytes); err != nil {
		return fmt.Errorf("%s: %w", what, err)
	}
	r.summary.add(s)
	return nil
}

func (s *Summary) add(more Summary) {
	s.Objects += more.Objects
	s.Revisions += more.Revisions
	s.Blobs += more.Blobs
	s.Bytes += more.Bytes
}

// collect is the garbage collection: mark, condemn, sweep.
func (r *run) collect(ctx context.Context) error {
	if r.NoGC {
		return nil
	}
	marked, err := r.mark(ctx) // from one snapshot, with no lock
	if err != nil || !marked.found {
		return err
	}
	if r.DryRun {
		return r.addToSummary(ctx, "count garbage", countGarbageSQL)
	}
	// Condemn all the garbage before deleting any. Otherwise a writer could link
	// to an object whose child has already been deleted.
	if err := r.condemn(ctx, marked.last); err != nil {
		return err
	}
	return r.sweep(ctx)
}
