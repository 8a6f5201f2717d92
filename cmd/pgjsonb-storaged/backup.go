package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"text/tabwriter"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"pgjsonb-storaged/cmd/pgjsonb-storaged/internal/backup"
	"pgjsonb-storaged/cmd/pgjsonb-storaged/internal/config"
	"pgjsonb-storaged/cmd/pgjsonb-storaged/internal/moment"
	"pgjsonb-storaged/internal/zodb"
	"pgjsonb-storaged/storage"
)

func backupCommand(log *slog.Logger) *cobra.Command {
	var (
		job          backup.Backup
		list, verify bool
		remove       string
		storages     []string
	)
	cmd := &cobra.Command{
		Use:   "backup DIR",
		Short: "Save the site in a folder; after the first time, only what is new",
		Long: "Save the site in a folder; after the first time, only what is new.\n\n" +
			"It runs beside the daemons, and includes the blobs. ZODB's repozo can read the folder too.",
		Args: oneArgument("the folder of the backups"),
	}
	flags := cmd.Flags()
	flags.BoolVar(&job.Full, "full", false, "begin a new full backup")
	flags.IntVar(&job.Keep, "keep", 0, "after a good run, remove all but the last `N` full backups and their increments (default: keep all)")
	flags.BoolVar(&list, "list", false, "only show the backups; needs no database")
	flags.BoolVar(&verify, "verify", false, "only read every byte of the backups, and name what is damaged; needs no database")
	flags.StringVar(&remove, "remove", "", "only remove the full backup of this `NAME` and its increments; needs no database")
	for _, name := range []string{"list", "verify", "remove"} { // or a variable would turn every backup into something else
		config.CommandLineOnly(flags, name)
	}
	flags.StringArrayVar(&storages, "storage", nil, "") // to learn of those in the settings that serve has
	flags.Lookup("storage").Hidden = true
	withStorage(cmd, log, true, func(ctx context.Context, db *database, s *storage.Storage) error {
		var bars phases
		job.DB, job.Storage, job.Progress = db.DB, s, bars.show
		job.DataDir = db.flags.dataDir
		result, err := job.Run(ctx)
		bars.close()
		if result.Run.Last != 0 { // even if old backups could not be removed
			printBackup(result)
		}
		return err
	})
	makeBackup := cmd.RunE
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		job.Dir = args[0]
		tasks := 0
		for _, asked := range []bool{job.Full || job.Keep != 0, list, verify, flags.Changed("remove")} {
			if asked {
				tasks++
			}
		}
		switch {
		case job.Dir == "":
			return errors.New("the folder's name is empty")
		case flags.Changed("keep") && job.Keep < 1:
			return errors.New("--keep must be 1 or more; leave it out to keep all")
		case tasks > 1:
			return errors.New("--list, --verify and --remove each go alone, and make no backup: run one command for each")
		case list:
			return listBackups(job.Dir)
		case verify:
			return verifyBackups(cmd.Context(), job.Dir)
		case flags.Changed("remove"):
			return removeBackup(cmd.Context(), job.Dir, remove)
		case len(storages) > 0 && !flags.Changed("dsn"):
			return errors.New("the settings name storages, so the private PostgreSQL is not what is served: " +
				"back up each storage with its own --dsn and folder, or use `serve --backup-dir`")
		case len(storages) > 0:
			log.Warn("this saves only the database of --dsn; each other storage needs a run and a folder of its own")
		}
		return makeBackup(cmd, args)
	}
	return cmd
}

func printBackup(result backup.Result) {
	run := result.Run
	saved := fmt.Sprintf("%s, %s and %s, %s",
		counted(run.Transactions, "transaction"), counted(run.Records, "record"), counted(run.Blobs, "blob"), backupSize(run))
	switch {
	case result.Idle:
		fmt.Printf("Nothing is new since backup %s.\n", run.Name())
	case result.Reason != "":
		fmt.Printf("Saved full backup %s: %s.\nIt is a full one because %s.\n", run.Name(), saved, result.Reason)
	default:
		fmt.Printf("Saved increment %s: %s.\n", run.Name(), saved)
	}
	fmt.Printf("The last commit is of %s.\n", moment.Describe(run.Last))
	for _, name := range result.Removed {
		fmt.Printf("Removed full backup %s and its increments.\n", name)
	}
	if run.LostBlobs > 0 && !result.Idle {
		fmt.Printf("Note: the database lacks the bytes of %s, and so does the backup.\n", counted(run.LostBlobs, "blob"))
	}
	printNotes(result.Notes)
}

func backupSize(run backup.Run) string { return humanize.Bytes(uint64(run.Part.Size + run.BlobBytes)) }

func noBackupYet(dir string) error {
	return fmt.Errorf("%s holds no backups: no run has ended there yet", dir)
}

func listBackups(dir string) error {
	manifest, err := backup.ReadManifest(dir)
	if err != nil {
		return err
	}
	if manifest.Newest() == nil {
		return noBackupYet(dir)
	}
	out := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)
	fmt.Fprintln(out, "NAME (UTC)\tKIND\tDATABASE\tTRANSACTIONS\tBLOBS\tSIZE\tANY MOMENT FROM\tTO")
	for _, chain := range manifest.Chains {
		kind := "full"
		for _, run := range chain.Runs {
			fmt.Fprintf(out, "%s\t%s\t%.8s\t%d\t%d\t%s\t%s\t%s\n", run.Name(), kind, chain.Database,
				run.Transactions, run.Blobs, backupSize(run), moment.Spell(run.ExactFrom), moment.Spell(run.Last))
			kind = "increment"
		}
	}
	if err := out.Flush(); err != nil {
		return err
	}
	fmt.Printf("The last good run was at %s.\n", moment.Spell(zodb.TIDAt(manifest.LastGood())))
	return nil
}

func verifyBackups(ctx context.Context, dir string) error {
	folder, err := backup.Open(ctx, dir)
	if err != nil {
		return err
	}
	defer folder.Close()
	if folder.Newest() == nil {
		return noBackupYet(dir)
	}
	var bars phases
	faults, err := folder.Verify(ctx, bars.show)
	bars.close()
	if err != nil {
		return err
	}
	for _, fault := range faults {
		fmt.Println(fault)
	}
	if len(faults) > 0 {
		return fmt.Errorf("found %s: put back a good copy of each, or make a new backup with --full", counted(int64(len(faults)), "bad file"))
	}
	var increments int64
	for _, chain := range folder.Chains {
		increments += int64(len(chain.Runs) - 1)
	}
	fmt.Printf("Read %s and %s: all is as it was written.\n", counted(int64(len(folder.Chains)), "full backup"), counted(increments, "increment"))
	return nil
}

func removeBackup(ctx context.Context, dir, name string) error {
	notes, err := backup.Remove(ctx, dir, name)
	if err != nil {
		return err
	}
	fmt.Printf("Removed full backup %s and its increments.\n", name)
	printNotes(notes)
	return nil
}
