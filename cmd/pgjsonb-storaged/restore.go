package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/spf13/cobra"

	"pgjsonb-storaged/cmd/pgjsonb-storaged/internal/backup"
	"pgjsonb-storaged/cmd/pgjsonb-storaged/internal/config"
	"pgjsonb-storaged/cmd/pgjsonb-storaged/internal/moment"
	"pgjsonb-storaged/cmd/pgjsonb-storaged/internal/transfer"
	"pgjsonb-storaged/schema"
	"pgjsonb-storaged/storage"
)

type restoreFlags struct {
	at              moment.Moment
	fullBackup      string
	acceptLostBlobs bool
	to              storageFlags
}

func restoreCommand(log *slog.Logger) *cobra.Command {
	var f restoreFlags
	cmd := &cobra.Command{
		Use:   "restore DIR",
		Short: "Fill an empty database from a backup",
		Long: "Fill an empty database from a folder that `backup` wrote.\n\n" +
			"It checks the files first, and never touches a database that holds a site. If it is interrupted, run it again.",
		Example: "  " + program + " restore /backups/site --data-dir ./new-data\n" +
			"  " + program + ` restore /backups/site --at "2026-12-22 18:00" --dsn dbname=staging`,
		Args: oneArgument("the folder of the backups"),
		RunE: func(cmd *cobra.Command, args []string) error {
			err := f.run(cmd.Context(), args[0], log)
			if errors.Is(err, context.Canceled) {
				return errors.New("the restore was stopped: run it again to go on")
			}
			return err
		},
	}
	flags := cmd.Flags()
	flags.SortFlags = false
	momentFlag(flags, &f.at, "at", "the moment to give back, if not the newest")
	flags.StringVar(&f.fullBackup, "full-backup", "", "use only the full backup of this name, and its increments")
	flags.BoolVar(&f.acceptLostBlobs, "accept-lost-blobs", false, "go on past blobs whose files are missing or damaged")
	config.CommandLineOnly(flags, "full-backup")
	f.to.register(flags)
	return cmd
}

func (f *restoreFlags) run(ctx context.Context, dir string, log *slog.Logger) error {
	folder, err := backup.Open(ctx, dir)
	if errors.Is(err, backup.ErrNoBackups) {
		return fmt.Errorf("%w. For a Data.fs, or a folder that repozo wrote, use `import`", err)
	}
	if err != nil {
		return err
	}
	defer folder.Close()
	var bars phases
	defer bars.close()
	restore := backup.Restore{Folder: folder, AcceptLostBlobs: f.acceptLostBlobs, Progress: bars.show}
	if restore.Choice, err = f.choose(folder); err != nil {
		return err
	}
	if err := restore.Check(ctx); err != nil { // before anything is created
		return err
	}
	db, err := f.to.open(ctx, schema.Options{Create: true, Import: true}, log)
	if err != nil {
		return err
	}
	defer db.close()
	if err := transfer.CheckRestorable(ctx, db.DB); err != nil { // before the bucket hears of this process
		return err
	}
	blobs, err := f.to.blobs.open(ctx, db, defaultStorage, false)
	if err != nil {
		return err
	}
	summary, err := restore.Fill(ctx, db.DB, storage.Config{Blobs: blobs, Log: log})
	if err != nil {
		return err
	}
	bars.close()
	f.report(&restore, summary)
	return printReach(ctx, db, &restore)
}

func (f *restoreFlags) choose(folder *backup.Folder) (_ backup.Choice, err error) {
	chains := folder.Chains
	if f.fullBackup != "" {
		if chains, err = folder.ChainNamed(f.fullBackup); err != nil {
			return backup.Choice{}, err
		}
	}
	return backup.Choose(chains, f.at, time.Now())
}

func (f *restoreFlags) report(restore *backup.Restore, summary transfer.Summary) {
	switch {
	case restore.Earlier && restore.Next == 0:
		fmt.Printf("The backups end before %s, so this is an EARLIER moment: their last.\n", f.at)
	case restore.Earlier:
		fmt.Printf("The backups do not hold %s whole, so this is an EARLIER moment: the latest that they do.\n", f.at)
		fmt.Printf("The next one that they hold is %s.\n", moment.Describe(restore.Next))
	case f.at.TID != 0:
		fmt.Printf("The backups hold %s exactly.\n", f.at)
	}
	fmt.Printf("Restored the site as of its commit of %s, from the full backup %s and %s.\n",
		moment.Describe(summary.Last), restore.Chain.Name(), counted(int64(restore.Run), "increment"))
	fmt.Printf("This run loaded %s, %s and %s.\n",
		counted(summary.Transactions, "transaction"), counted(summary.Records, "record"), counted(summary.Blobs, "blob"))
	if summary.LostBlobs > 0 {
		fmt.Printf("Note: it went on without %s. Reading a lost blob is an error, and `check` lists them.\n", counted(summary.LostBlobs, "blob"))
	}
	if other := restore.Folder.OtherTimeline(restore.Chain); other != nil {
		fmt.Printf("Note: the folder also has backups of another database, up to %s. To restore those, give --full-backup %s.\n",
			moment.Spell(other.End().Last), other.Name())
	}
}

// printReach says what settings and how much history the database has got.
func printReach(ctx context.Context, db *database, restore *backup.Restore) error {
	earliest, err := storage.Earliest(ctx, db.DB)
	if err != nil {
		return err
	}
	fmt.Printf("The history mode is %s, and history reaches back to %s. Garbage collection is %s.\n",
		restore.Mode(), moment.Spell(earliest), map[bool]string{true: "on", false: "off"}[restore.CollectsGarbage()])
	fmt.Println("Restart any daemon that already serves this database. Stop the clients, remove their cache files, and start them again.")
	return nil
}
