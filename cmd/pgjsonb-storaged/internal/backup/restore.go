package backup

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"slices"
	"strings"

	"pgjsonb-storaged/cmd/pgjsonb-storaged/internal/filestorage"
	"pgjsonb-storaged/cmd/pgjsonb-storaged/internal/transfer"
	"pgjsonb-storaged/internal/pg"
	"pgjsonb-storaged/schema"
	"pgjsonb-storaged/storage"
)

// A Restore gives back one moment of a folder. Check reads the files, and then Fill writes the database.
type Restore struct {
	Folder *Folder
	Choice
	AcceptLostBlobs bool
	Progress        transfer.Progress

	badBlobs map[string]bool // by path
}

func (r *Restore) runs() []Run { return r.Chain.Runs[:r.Run+1] }

// Mode returns the history mode that the database gets.
func (r *Restore) Mode() schema.HistoryMode { return r.end().HistoryMode }

// CollectsGarbage returns the setting that the database gets.
func (r *Restore) CollectsGarbage() bool { return r.end().CollectGarbage }

// Check reads every byte that the moment needs, and names the first file that is missing or damaged.
func (r *Restore) Check(ctx context.Context) error {
	r.badBlobs = map[string]bool{}
	blobDir := r.Folder.BlobDir().Path + string(filepath.Separator)
	err := r.Folder.checkRuns(ctx, r.runs(), r.Progress, func(err error) error {
		fault, ok := errors.AsType[*FileError](err)
		if ok && r.AcceptLostBlobs && strings.HasPrefix(fault.Path, blobDir) {
			r.badBlobs[fault.Path] = true
			return nil
		}
		return err
	})
	fault, ok := errors.AsType[*FileError](err)
	switch {
	case !ok:
		return err
	case strings.HasPrefix(fault.Path, blobDir):
		return fmt.Errorf("%w. Nothing was written: put a good copy there, or give --accept-lost-blobs to go on without it", err)
	}
	return fmt.Errorf("%w. Nothing was written: put a good copy there, or give --at with a moment of an earlier backup", err)
}

// Fill loads the moment into an empty database, or goes on with an unfinished restore.
func (r *Restore) Fill(ctx context.Context, db *pg.DB, config storage.Config) (transfer.Summary, error) {
	var (
		parts      []filestorage.Part
		end        int64
		content    = sha256.New()
		acceptLost = len(r.badBlobs) > 0
	)
	for _, run := range r.runs() {
		parts = append(parts, filestorage.Part{Path: r.Folder.Path(run.Part), Start: end, End: end + run.Part.Size})
		end += run.Part.Size
		_, _ = io.WriteString(content, run.Part.SHA256) // a hash takes all
		acceptLost = acceptLost || run.LostBlobs > 0    // the site itself lacked them
	}
	file, err := filestorage.OpenParts(parts[0].Path, parts)
	if err != nil {
		return transfer.Summary{}, err
	}
	defer file.Close()
	config.Mode = r.Mode()
	load := transfer.Restore{
		Source: transfer.NewSource(file, r.Folder.BlobDir(), acceptLost, r.badBlobs, config.Log),
		// A run that went on without some blobs is not resumed by one that has them.
		Name:    fmt.Sprintf("%x less %d blobs", content.Sum(nil), len(r.badBlobs)),
		Through: r.Through, WholeFrom: r.wholeFrom(),
		CollectGarbage: r.CollectsGarbage(), LastOID: r.Folder.lastOID(),
		DB: db, Storage: config, Progress: r.Progress,
	}
	load.Source.HasOddBlobs = slices.ContainsFunc(r.runs(), func(run Run) bool { return run.OddBlobs > 0 })
	return load.Run(ctx)
}
