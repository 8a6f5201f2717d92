package main

import (
	"fmt"
	"log/slog"
	"os"
	"time"

	"github.com/spf13/cobra"

	"pgjsonb-storaged/cmd/pgjsonb-storaged/internal/config"
	"pgjsonb-storaged/internal/pg"
	"pgjsonb-storaged/schema"
)

// migrateNoticeAfter is how long migrate may take before it says what it waits for.
const migrateNoticeAfter = 2 * time.Second

func migrateCommand(log *slog.Logger) *cobra.Command {
	var (
		source databaseFlags
		mode   schema.HistoryMode
		dryRun bool
	)
	cmd := &cobra.Command{
		Use:   "migrate",
		Short: "Upgrade the schema, or switch the history mode",
		Long:  "Upgrade the schema, or switch the history mode.\n\nIt does all or nothing, and runs beside the daemons. After a switch, restart them.",
		Args:  noArguments,
		RunE: func(cmd *cobra.Command, _ []string) error {
			db, err := source.connect(cmd.Context(), false, log)
			if err != nil {
				return err
			}
			defer db.close()
			notice := time.AfterFunc(migrateNoticeAfter, func() {
				log.Info("waiting for a pack, a VACUUM or an open transaction that holds a lock on the tables; commits go on, and it is safe to interrupt")
			})
			defer notice.Stop()
			plan, err := schema.Migrate(cmd.Context(), db.DB, mode, dryRun)
			if pg.Code(err) == pg.ReadOnlyTransaction {
				return fmt.Errorf("the database is read-only, as a standby is: run `migrate` on the primary: %w", err)
			}
			if err != nil {
				return err
			}
			printPlan(plan, dryRun)
			return noteCostlyIndexes(cmd.Context(), db, os.Stdout)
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
