package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"pgjsonb-storaged/cmd/pgjsonb-storaged/internal/check"
	"pgjsonb-storaged/cmd/pgjsonb-storaged/internal/table"
	"pgjsonb-storaged/schema"
)

func checkCommand(log *slog.Logger) *cobra.Command {
	var (
		source storageFlags
		asJSON bool
	)
	cmd := &cobra.Command{
		Use:   "check",
		Short: "Look for damage in the database and its blobs",
		Long: "Look for damage in the database and its blobs.\n\nIt runs beside the daemons, changes nothing, and exits with 1 if it finds any.\n" +
			"For a missing key, trigger, function, ownership or right, it prints the SQL that mends it.",
		Args: noArguments,
	}
	cmd.Flags().SortFlags = false
	cmd.Flags().BoolVar(&asJSON, "json", false, "print the report as JSON")
	source.register(cmd.Flags())
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		ctx := cmd.Context()
		err := source.with(ctx, schema.Options{Use: schema.Checking}, true, log, func(o opened) error {
			return checkData(ctx, o, asJSON)
		})
		if notWhole, ok := errors.AsType[*schema.NotWholeError](err); ok {
			return reportFlaws(notWhole, asJSON)
		}
		return err
	}
	return cmd
}

// reportFlaws prints nothing but SQL and its comments, so that psql can read the output.
func reportFlaws(notWhole *schema.NotWholeError, asJSON bool) error {
	if !asJSON {
		fmt.Print(notWhole.Script())
	} else if err := json.NewEncoder(os.Stdout).Encode(check.ReportOfFlaws(notWhole.Flaws)); err != nil {
		return err
	}
	return errors.New("no record was checked, since " + notWhole.Error()) // not wrapped, or the script would be printed again
}

func checkData(ctx context.Context, o opened, asJSON bool) error {
	var bars phases
	report, err := check.Run(ctx, o.DB, o.config.Blobs, bars.show)
	bars.close()
	switch {
	case err != nil:
		return err
	case asJSON:
		err = json.NewEncoder(os.Stdout).Encode(report)
	default:
		if _, reader := errors.AsType[*schema.NotWholeError](o.checkSchema(ctx, false)); reader {
			fmt.Println("Note: a daemon with this role needs --read-only. Without, `serve` prints what the role lacks.")
		}
		printReport(report)
	}
	if report.Damage > 0 {
		return fmt.Errorf("found damage in %d places", report.Damage)
	}
	return err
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
