package main

import (
	"context"
	"fmt"
	"log/slog"

	"github.com/spf13/cobra"

	"pgjsonb-storaged/cmd/pgjsonb-storaged/internal/moment"
	"pgjsonb-storaged/cmd/pgjsonb-storaged/internal/transfer"
	"pgjsonb-storaged/storage"
)

func exportCommand(log *slog.Logger) *cobra.Command {
	var (
		export transfer.Export
		at     moment.Moment
	)
	cmd := &cobra.Command{
		Use:   "export Data.fs",
		Short: "Write the database to a new FileStorage",
		Long: "Write the database to a new FileStorage.\n\n" +
			"It runs beside the daemons, and gives the database as it was at the start, or at the moment that --at names.",
		Args: oneArgument("the path of the new Data.fs"),
	}
	cmd.Flags().StringVar(&export.BlobDir, "blob-dir", "", "a new or empty folder for the blobs (default: blobs, beside the file)")
	cmd.Flags().BoolVar(&export.Python2, "python2", false, "mark the file for ZODB on Python 2")
	momentFlag(cmd.Flags(), &at, "at", "export the database as it was then")
	withStorage(cmd, log, true, func(ctx context.Context, db *database, s *storage.Storage) error {
		if at.TID != 0 {
			past, err := holdPast(ctx, s, at)
			if err != nil {
				return err
			}
			defer past.Close()
			export.At = past
		}
		var bars phases
		export.DB, export.Storage, export.Path, export.Progress = db.DB, s, cmd.Flags().Arg(0), bars.show
		summary, err := export.Run(ctx)
		bars.close()
		if err != nil {
			return err
		}
		printSummary("Exported", summary)
		if export.At != nil {
			fmt.Printf("The file holds the site as it was at %s.\n", at)
		}
		return nil
	})
	return cmd
}
