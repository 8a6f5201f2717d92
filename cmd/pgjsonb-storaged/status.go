package main

import (
	"context"
	"encoding/json"
	"fmt"
	"log/slog"
	"os"

	"github.com/spf13/cobra"

	"pgjsonb-storaged/cmd/pgjsonb-storaged/internal/status"
	"pgjsonb-storaged/cmd/pgjsonb-storaged/internal/web"
)

func statusCommand(log *slog.Logger) *cobra.Command {
	var (
		address, token string
		asJSON         bool
	)
	cmd := &cobra.Command{
		Use:   "status",
		Short: "Print what the status page shows",
		Long:  "Print what the status page shows.\n\nWith --http it asks a daemon. Without, it asks the database, which knows nothing of clients.",
		Args:  noArguments,
	}
	show := func(reports []status.Report) error {
		if asJSON {
			return json.NewEncoder(os.Stdout).Encode(reports)
		}
		for _, report := range reports {
			if len(reports) > 1 {
				fmt.Printf("\n== Storage %s\n", report.Daemon.Name)
			}
			fmt.Print(report)
		}
		return nil
	}
	withDatabase(cmd, log, func(ctx context.Context, db *database) (err error) {
		var report status.Report
		report.Database, err = status.OfDatabase(ctx, db.DB)
		if err != nil {
			return err
		}
		if report.WantsClasses() {
			report.Classes, err = status.LargestClasses(ctx, db.DB)
			if err != nil {
				return err
			}
		}
		return show([]status.Report{report})
	})
	askDatabase := cmd.RunE
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if address == "" {
			return askDatabase(cmd, args)
		}
		reports, err := web.Ask(cmd.Context(), address, token)
		if err != nil {
			return err
		}
		return show(reports)
	}
	cmd.Flags().StringVar(&address, "http", "", "the daemon's --http `address`")
	cmd.Flags().StringVar(&token, "http-token", "", "the daemon's --http-token")
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	return cmd
}
