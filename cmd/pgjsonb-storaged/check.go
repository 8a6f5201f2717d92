package main

import (
	"context"
	"encoding/json"
	"fmt"
	"log/slog"
	"maps"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"pgjsonb-storaged/internal/check"
	"pgjsonb-storaged/internal/table"
	"pgjsonb-storaged/storage"
)

func checkCommand(log *slog.Logger) *cobra.Command {
	var asJSON bool
	cmd := &cobra.Command{
		Use:   "check",
		Short: "Look for damage in the database and its blobs",
		Long:  "Look for damage in the database and its blobs.\n\nIt runs beside the daemons, changes nothing, and exits with 1 if it finds any.",
		Args:  noArguments,
	}
	cmd.Flags().BoolVar(&asJSON, "json", false, "print the report as JSON")
	withStorage(cmd, log, true, func(ctx context.Context, db *database, s *storage.Storage) error {
		var bars phases
		report, err := check.Run(ctx, db.DB, s.Blobs, bars.show)
		switch bars.close(); {
		case err != nil:
			return err
		case asJSON:
			err = json.NewEncoder(os.Stdout).Encode(report)
		default:
			printReport(report)
		}
		if report.Damage > 0 {
			return fmt.Errorf("found damage in %d places", report.Damage)
		}
		return err
	})
	return cmd
}

func printReport(report check.Report) {
	for _, f := range report.Findings {
		severity := "note"
		if f.Damage {
			severity = "DAMAGE"
		}
		fmt.Println(table.Printable(strings.Join(strings.Fields(fmt.Sprintf("%s %s %s %s", severity, f.Kind, f.OID, f.TID)), " ") + ": " + f.Detail))
		if f.Path != nil {
			fmt.Println("  path:", strings.Join(f.Path, " → "))
		}
	}
	fmt.Printf("Checked %d revisions and %d blobs.\n", report.Revisions, report.Blobs)
	for _, kind := range slices.Sorted(maps.Keys(report.Counts)) {
		fmt.Printf("  %s: %d\n", kind, report.Counts[kind])
	}
	if report.Unconfirmed > 0 {
		fmt.Printf("Note: the second reader could not confirm the references of %d revisions.\n", report.Unconfirmed)
	}
	if report.Damage == 0 {
		fmt.Println("No damage.")
	}
}
