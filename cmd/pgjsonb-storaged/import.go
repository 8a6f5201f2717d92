package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"pgjsonb-storaged/cmd/pgjsonb-storaged/internal/transfer"
	"pgjsonb-storaged/schema"
)

func importCommand(log *slog.Logger) *cobra.Command {
	var (
		from   sourceFlags
		to     storageFlags
		follow bool
	)
	options := schema.Options{Create: true, Import: true}
	cmd := &cobra.Command{
		Use:   "import Data.fs",
		Short: "Move a site in from a FileStorage",
		Long: "Move a site in from a FileStorage: a Data.fs, a gzipped one, or a repozo backup folder.\n\n" +
			"The database must be empty. Run it again to go on after an interruption, or to catch up with the source.",
		Example: "  " + program + " import var/filestorage/Data.fs --data-dir ./site-data --history-mode preserving",
		Args:    oneArgument("the path of a Data.fs"),
	}
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		ctx := cmd.Context()
		source, err := from.open(ctx, args[0], to.databaseFlags, log) // before anything is created
		if err != nil {
			return err
		}
		defer source.Close()
		return to.with(ctx, options, false, log, func(o opened) error {
			var bars phases
			im := transfer.Import{Source: source, DB: o.DB, Storage: o.config, Follow: follow, Progress: bars.show}
			summary, err := im.Run(ctx)
			bars.close()
			if errors.Is(err, context.Canceled) {
				return errors.New("the import was stopped: run it again to go on")
			}
			if err == nil || summary.Last != 0 {
				printSummary("Imported", summary)
			}
			return err
		})
	}
	cmd.Flags().SortFlags = false
	from.register(cmd.Flags())
	cmd.Flags().Var(&options.Mode, "history-mode", "for a new database: preserving takes all history, free only the current records (default: the database's own, or free)")
	cmd.Flags().BoolVar(&follow, "follow", false, "keep up with a site that still writes the file; on Ctrl-C, catch up and end")
	to.register(cmd.Flags())
	return cmd
}

// sourceFlags say how a FileStorage is read.
type sourceFlags transfer.SourceOptions

func (f *sourceFlags) register(flags *pflag.FlagSet) {
	flags.StringVar(&f.BlobDir, "blob-dir", "", "the file's blob folder (default: blobstorage or blobs, beside it or one level up)")
	flags.BoolVar(&f.AcceptLostBlobs, "accept-lost-blobs", false, "go on past blobs whose files are missing or unreadable")
}

func (f *sourceFlags) open(ctx context.Context, path string, db databaseFlags, log *slog.Logger) (*transfer.Source, error) {
	scratch, err := db.folder("spool")
	if err != nil {
		return nil, err
	}
	f.Path = path
	return transfer.OpenSource(ctx, transfer.SourceOptions(*f), scratch, log)
}

func printSummary(verb string, s transfer.Summary) {
	fmt.Printf("%s %d transactions, %d records and %d blobs; the last is %s.\n", verb, s.Transactions, s.Records, s.Blobs, s.Last)
	if s.LostBlobs > 0 {
		fmt.Printf("Note: %d blobs are lost, and reading one is an error.\n", s.LostBlobs)
	}
	printNotes(s.Notes)
}

func printNotes(notes []string) {
	for _, note := range notes {
		fmt.Printf("Note: %s.\n", note)
	}
}
