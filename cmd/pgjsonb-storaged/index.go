package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"

	"github.com/spf13/cobra"

	"pgjsonb-storaged/cmd/pgjsonb-storaged/internal/query"
	"pgjsonb-storaged/cmd/pgjsonb-storaged/internal/table"
)

func indexCommand(log *slog.Logger) *cobra.Command {
	list := &cobra.Command{Use: "list", Short: "Show the indexes, with their size and use", Args: noArguments}
	withTable(list, log, func(ctx context.Context, db *database, out *table.Writer) error {
		if err := query.ListIndexes(ctx, db.DB, out); err != nil {
			return err
		}
		return noteCostlyIndexes(ctx, db, os.Stderr) // the output may be JSON or CSV
	})
	return group("index", "Manage the indexes that serve your queries", list, indexCreateCommand(log), indexDropCommand(log), indexUpgradeCommand(log))
}

const costlyIndexAdvice = "an SP-GiST, in which one long text can take gigabytes and hold up all commits: " +
	"replace it with `" + program + " index upgrade`"

func noteCostlyIndexes(ctx context.Context, db *database, out io.Writer) error {
	names, err := query.CostlyIndexes(ctx, db.DB)
	for _, name := range names {
		_, _ = fmt.Fprintf(out, "Note: the index %s is %s.\n", table.Printable(name), costlyIndexAdvice)
	}
	return err
}

func warnOfCostlyIndexes(ctx context.Context, db *database, log *slog.Logger) {
	names, err := query.CostlyIndexes(ctx, db.DB)
	if err != nil {
		log.Warn("cannot check the indexes", "error", err)
	}
	for _, name := range names {
		log.Warn("an index is "+costlyIndexAdvice, "index", name)
	}
}

func indexUpgradeCommand(log *slog.Logger) *cobra.Command {
	cmd := &cobra.Command{Use: "upgrade", Short: "Replace SP-GiST text indexes by hash indexes, while commits go on", Args: noArguments}
	withDatabase(cmd, log, func(ctx context.Context, db *database) error {
		names, err := query.CostlyIndexes(ctx, db.DB)
		if err != nil {
			return err
		}
		if len(names) == 0 {
			fmt.Println("No index needs an upgrade.")
			return nil
		}
		for _, name := range names {
			if _, err := query.ReplaceIndex(ctx, db.DB, name); err != nil {
				return err
			}
			fmt.Printf("Replaced %s.\n", table.Printable(name))
		}
		printNotes([]string{"a hash index serves = and IN; for LIKE 'abc%', < and >, add one with `index create --type prefix`"})
		return nil
	})
	return cmd
}

func indexCreateCommand(log *slog.Logger) *cobra.Command {
	var (
		index    query.Index
		defaults bool
	)
	cmd := &cobra.Command{
		Use:   "create CLASS [PATH]",
		Short: "Build an index on an attribute of a class, while commits go on",
		Example: "  " + program + " index create Document title\n" +
			"  " + program + " index create Document modification_date --type time\n" +
			"  " + program + " index create Document --type fulltext --language english\n" +
			"  " + program + " index create --defaults",
		Args: argumentsUnless(&defaults, 1, 2),
	}
	withDatabase(cmd, log, func(ctx context.Context, db *database) (err error) {
		if defaults {
			err = query.RestoreDefaultIndexes(ctx, db.DB)
			if err == nil {
				fmt.Println("The default indexes are in place.")
			}
			return err
		}
		index.Class, err = query.ParseClass(cmd.Flags().Arg(0))
		if err != nil {
			return err
		}
		index.Path, err = query.ParsePath(cmd.Flags().Arg(1))
		if err != nil {
			return err
		}
		return createIndex(ctx, db, index)
	})
	cmd.Flags().StringVar(&index.Type, "type", "text", "text, prefix, number, time or fulltext")
	cmd.Flags().StringVar(&index.Language, "language", "simple", "for fulltext: one of PostgreSQL's text search configurations")
	cmd.Flags().StringVar(&index.Name, "name", "", "the index's name (default: made from the rest)")
	cmd.Flags().BoolVar(&defaults, "defaults", false, "restore the three default indexes")
	return cmd
}

func createIndex(ctx context.Context, db *database, index query.Index) error {
	name, example, err := query.CreateIndex(ctx, db.DB, index)
	if err != nil {
		return err
	}
	fmt.Printf("The index %s serves:\n  SELECT zoid FROM object_state WHERE %s\n", table.Printable(name), table.Printable(example))
	found, err := query.HasClass(ctx, db.DB, index.Class)
	if err == nil && !found {
		printNotes([]string{"no object is of that class so far; the view zodb.class_sizes lists the classes"})
	}
	return err
}

func indexDropCommand(log *slog.Logger) *cobra.Command {
	var defaults bool
	cmd := &cobra.Command{Use: "drop NAME", Short: "Remove an index, while commits go on", Args: argumentsUnless(&defaults, 1, 1)}
	withDatabase(cmd, log, func(ctx context.Context, db *database) error {
		names := cmd.Flags().Args()
		if defaults {
			names = query.DefaultIndexes()
		}
		for _, name := range names {
			switch found, err := query.DropIndex(ctx, db.DB, name); {
			case err != nil:
				return err
			case found:
				fmt.Printf("Dropped %s.\n", table.Printable(name))
			case !defaults:
				return fmt.Errorf("there is no index %q: see `index list`", name)
			}
		}
		return nil
	})
	cmd.Flags().BoolVar(&defaults, "defaults", false, "drop the three default indexes, which makes commits cheaper")
	return cmd
}

// argumentsUnless requires the given number of arguments, or none if --defaults is set.
func argumentsUnless(defaults *bool, least, most int) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		if !*defaults {
			return arguments(least, most)(cmd, args)
		}
		if len(args) > 0 {
			return errors.New("--defaults goes with no argument")
		}
		return nil
	}
}
