package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/spf13/cobra"

	"pgjsonb-storaged/pack"
)

// defaultPackDays leaves a week to undo in, and time for slow transactions.
const defaultPackDays = 7

func packCommand(log *slog.Logger) *cobra.Command {
	var (
		options pack.Options
		keep    = days(defaultPackDays)
	)
	cmd := &cobra.Command{
		Use:   "pack",
		Short: "Remove old revisions and unreachable objects",
		Long: "Remove old revisions and unreachable objects.\n\n" +
			"It runs beside the daemons, and can be stopped at any point and run again.",
		Args: noArguments,
	}
	withDatabase(cmd, log, func(ctx context.Context, db *database) error {
		if err := db.checkSchema(ctx, options.DryRun); err != nil {
			return err
		}
		options.Before = time.Now().Add(-keep.duration())
		return runPack(ctx, db, options)
	})
	cmd.Flags().Var(&keep, "days", "how many days back the pack time lies")
	cmd.Flags().BoolVar(&options.DryRun, "dry-run", false, "only count what would be removed")
	cmd.Flags().BoolVar(&options.NoGC, "no-gc", false, "this time, remove old revisions only")
	cmd.AddCommand(gcCommand(log))
	return cmd
}

func runPack(ctx context.Context, db *database, options pack.Options) error {
	bar := newProgress("packing", 100, false)
	options.Progress = func(phase pack.Phase, percent int64) { bar.show(string(phase), percent) }
	summary, err := pack.Pack(ctx, db.DB, options)
	bar.close()
	if err != nil && ctx.Err() != nil {
		return errors.New("pack was stopped; nothing in use is lost, and the next one takes up its work")
	}
	if err != nil {
		return err
	}
	verb := "Removed"
	if options.DryRun {
		verb = "Would remove"
	}
	fmt.Printf("%s %d objects, %d revisions and %d blobs: %d bytes (%s).\n",
		verb, summary.Objects, summary.Revisions, summary.Blobs, summary.Bytes, size(summary.Bytes))
	printNotes(summary.Notes)
	if summary.Objects+summary.Revisions == 0 && len(summary.Notes) == 0 && time.Since(options.Before) > time.Minute {
		fmt.Printf("Whatever was in use since %s is kept: see --days.\n", options.Before.Format("2006-01-02 15:04 MST"))
	}
	return nil
}

func gcCommand(log *slog.Logger) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "gc [on|off]",
		Short: "Show or set whether packs of this database collect garbage",
		Long: "Show or set whether packs of this database collect garbage.\n\n" +
			"Turn it off if other databases refer to this one's objects. It binds every client and daemon.",
		ValidArgs: []string{"on", "off"},
		Args:      cobra.MatchAll(cobra.MaximumNArgs(1), cobra.OnlyValidArgs),
	}
	withDatabase(cmd, log, func(ctx context.Context, db *database) error {
		if wanted := cmd.Flags().Arg(0); wanted != "" {
			if err := pack.SetGC(ctx, db.DB, wanted == "on"); err != nil {
				return err
			}
		}
		on, err := pack.GC(ctx, db.DB)
		if err == nil {
			fmt.Printf("Garbage collection is %s.\n", map[bool]string{true: "on", false: "off"}[on])
		}
		return err
	})
	return cmd
}
