package main

import (
	"fmt"
	"log/slog"

	"github.com/spf13/cobra"

	"pgjsonb-storaged/internal/config"
	"pgjsonb-storaged/schema"
)

func migrateCommand(log *slog.Logger) *cobra.Command {
	var (
		source databaseFlags
		mode   schema.HistoryMode
		dryRun bool
	)
	cmd := &cobra.Command{
		Use:   "migrate",
		Short: "Upgrade the schema, or switch the history mode",
		Long:  "Upgrade the schema, or switch the history mode.\n\nIt does all or nothing. Stop the daemons for an upgrade; after a switch, restart them.",
		Args:  noArguments,
		RunE: func(cmd *cobra.Command, _ []string) error {
			db, err := source.connect(cmd.Context(), false, log)
			if err != nil {
				return err
			}
			defer db.close()
			plan, err := schema.Migrate(cmd.Context(), db.DB, mode, dryRun)
			if err == nil {
				printPlan(plan, dryRun)
			}
			return err
		},
	}
	flags := cmd.Flags()
	flags.SortFlags = false
	source.register(flags)
	flags.Var(&mode, "history-mode", "switch to this mode; free lets the daemons prune all history older than their --retention")
	config.CommandLineOnly(flags, "history-mode")
	flags.BoolVar(&dryRun, "dry-run", false, "say what would change, and change nothing")
	return cmd
}

func printPlan(plan schema.Plan, dryRun bool) {
	changed := "Changed"
	if dryRun {
		changed = "Would change"
	}
	if plan.FromVersion == plan.ToVersion {
		fmt.Printf("The schema is up to date, at version %d.\n", plan.ToVersion)
	} else {
		fmt.Printf("%s the schema from version %d to %d.\n", changed, plan.FromVersion, plan.ToVersion)
	}
	if plan.FromMode == plan.ToMode {
		fmt.Printf("The history mode stays %s.\n", plan.ToMode)
		return
	}
	fmt.Printf("%s the history mode from %s to %s. Daemons follow when they are restarted.\n", changed, plan.FromMode, plan.ToMode)
	if plan.ToMode == schema.Free {
		fmt.Println("They then prune for good every old revision, and its blob, that is past their --retention.")
	}
}
