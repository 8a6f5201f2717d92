package main

import (
	"context"
	"fmt"
	"log/slog"

	"github.com/spf13/cobra"

	"pgjsonb-storaged/cmd/pgjsonb-storaged/internal/transfer"
	"pgjsonb-storaged/storage"
)

func verifyCommand(log *slog.Logger) *cobra.Command {
	var from sourceFlags
	cmd := &cobra.Command{
		Use:   "verify Data.fs",
		Short: "Compare a FileStorage with the database",
		Long:  "Compare a FileStorage with the database: every revision, its transaction's metadata, and every blob.",
		Args:  oneArgument("the path of a Data.fs"),
	}
	from.register(cmd.Flags())
	withStorage(cmd, log, true, func(ctx context.Context, db *database, s *storage.Storage) error {
		source, err := from.open(ctx, cmd.Flags().Arg(0), db.flags, log)
		if err != nil {
			return err
		}
		defer source.Close()
		var (
			bars        phases
			differences int
		)
		v := transfer.Verification{Source: source, DB: db.DB, Storage: s, Progress: bars.show, Differs: func(difference string) {
			bars.close()
			fmt.Println(difference)
			differences++
		}}
		summary, err := v.Run(ctx)
		bars.close()
		if err != nil {
			return err
		}
		printSummary("Compared", summary)
		if differences > 0 {
			return fmt.Errorf("found %d differences", differences)
		}
		fmt.Println("No differences.")
		return nil
	})
	return cmd
}
