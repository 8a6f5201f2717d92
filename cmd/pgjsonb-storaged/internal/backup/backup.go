package backup

import (
	"context"
	"errors"
	"slices"
	"time"

	"pgjsonb-storaged/cmd/pgjsonb-storaged/internal/transfer"
	"pgjsonb-storaged/internal/pg"
	"pgjsonb-storaged/storage"
)

// ErrBusy means that another run is writing to the folder.
var ErrBusy = errors.New("another backup is running in this folder")

// A Backup says what to save, and where. It may be run again and again.
type Backup struct {
	DB       *pg.DB
	Storage  *storage.Storage
	Dir      string
	DataDir  string            // where it is noted that Dir has held backups; empty for nowhere
	Full     bool              // begin a new chain, even if the last could go on
	Keep     int               // how many of this database's chains stay after a good run; zero for all
	Progress transfer.Progress // may be nil

	clock func() time.Time // nil for the real one
}

func (b *Backup) time() time.Time {
	if b.clock == nil {
		return time.Now().UTC()
	}
	return b.clock().UTC()
}

// A Result is what a good run did.
type Result struct {
	Run     Run      // the new run; if Idle, the last one
	Idle    bool     // nothing was new, so no file was added
	Reason  string   // why the run was a full one; empty if it was not
	Removed []string // the names of the chains that Keep removed
	Notes   []string // for a person
}

// Run makes one backup. If it fails or is killed, the earlier ones stay good.
func (b *Backup) Run(ctx context.Context) (Result, error) {
	if err := b.refuseVanishedFolder(); err != nil {
		return Result{}, err
	}
	w, err := openWritable(ctx, b.Dir)
	if err != nil {
		return Result{}, err
	}
	defer w.Close()
	reason := ""
	if b.Full {
		reason = "it was asked for"
	}
	result, err := b.save(ctx, w, reason)
	if errors.Is(err, errDamagedTable) {
		result, err = b.save(ctx, w, errDamagedTable.Error())
	}
	if err == nil {
		if err := b.rememberFolder(); err != nil {
			w.note("an unmounted backup disk would go unnoticed: %s", err)
		}
	}
	if err == nil && b.Keep > 0 {
		result.Removed, err = w.keep(ctx, b.Keep, result.Reason != "")
	}
	result.Notes = w.notes
	return result, err
}

// save adds a run to the folder. With a reason, it is a full one.
func (b *Backup) save(ctx context.Context, w *writable, reason string) (Result, error) {
	p, err := b.plan(ctx, w, reason)
	if err != nil {
		return Result{}, err
	}
	defer p.transactions.Close()
	if p.run.Last == p.before.Last {
		return confirm(w, p.run)
	}
	next, err := b.stage(ctx, w, p)
	// Publishes the run if it is staged. If not, this frees its space, which a full disk needs.
	if err := errors.Join(err, w.tidy(ctx)); err != nil {
		return Result{}, err
	}
	result := Result{Run: *next.Newest().End()}
	if p.full() {
		result.Reason = p.chain.Reason
	}
	return result, nil
}

// stage writes all of a run, under no name that repozo reads, and returns the manifest that lists it.
func (b *Backup) stage(ctx context.Context, w *writable, p *plan) (*Manifest, error) {
	name, err := w.nextName(ctx, p.run.Time)
	if err != nil {
		return nil, err
	}
	chain, err := b.writePart(ctx, w, p, name)
	if err != nil {
		return nil, err
	}
	next := &Manifest{Format: Format, Chains: slices.Clone(w.Chains)}
	if last := next.Newest(); last != nil {
		last.Offsets = nil // only the newest chain is added to
	}
	if p.full() {
		next.Chains = append(next.Chains, chain)
	} else {
		*next.Newest() = chain
	}
	return next, w.stage(next)
}

// confirm records that the last run is still up to date. Settings can change without a commit.
func confirm(w *writable, now Run) (Result, error) {
	chain := w.Newest()
	last := chain.End()
	last.Confirmed, last.HistoryMode, last.CollectGarbage = now.Time, now.HistoryMode, now.CollectGarbage
	last.LastOID = max(last.LastOID, now.LastOID)
	if w.checkDat(chain) != nil {
		if err := replaceFile(w.path(chain.datName()), chain.dat()); err != nil {
			return Result{}, err
		}
	}
	return Result{Run: *last, Idle: true}, w.saveManifest()
}
