package main

import (
	"context"
	"log/slog"

	"github.com/spf13/cobra"

	"pgjsonb-storaged/cmd/pgjsonb-storaged/internal/transfer"
	"pgjsonb-storaged/storage"
)

func exportCommand(log *slog.Logger) *cobra.Command {
	var export transfer.Export
	cmd := &cobra.Command{
		Use:   "export Data.fs",
		Short: "Write the database to a new FileStorage",
		Long:  "Write the database to a new FileStorage.\n\nIt runs beside the daemons, and gives the database as it was at the start.",
		Args:  oneArgument("the path of the new Data.fs"),
	}
	cmd.Flags().StringVar(&export.BlobDir, "blob-dir", "", "a new or empty folder for the blobs (default: blobs, beside the file)")
	cmd.Flags().BoolVar(&export.Python2, "python2", false, "mark the file for ZODB on Python 2")
	withStorage(cmd, log, true, func(ctx context.Context, db *database, s *storage.Storage) error {
		var bars phases
		export.DB, export.Storage, export.Path, export.Progress = db.DB, s, cmd.Flags().Arg(0), bars.show
		summary, err := export.Run(ctx)
		bars.close()
		if err == nil {
			printSummary("Exported", summary)
		}
		return err
	})
	return cmd
}
