package backup

import (
	"context"
	"errors"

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
	Full     bool              // begin a new chain, even if the last could go on
	Keep     int               // how many of this database's chains stay after a good run; zero for all
	Progress transfer.Progress // may be nil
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
func (b *Backup) Run(context.Context) (Result, error) {
	return Result{}, errors.ErrUnsupported
}
