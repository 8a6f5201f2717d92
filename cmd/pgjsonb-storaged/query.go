package main

import (
	"context"
	"io"
	"log/slog"
	"os"

	"github.com/spf13/cobra"

	"pgjsonb-storaged/cmd/pgjsonb-storaged/internal/query"
	"pgjsonb-storaged/cmd/pgjsonb-storaged/internal/table"
	"pgjsonb-storaged/internal/typed"
)

func queryCommand(log *slog.Logger) *cobra.Command {
	cmd := &cobra.Command{
		Use:     "query SQL",
		Short:   "Run one SQL statement in a read-only transaction",
		Long:    "Run one SQL statement in a read-only transaction. With - for SQL, it is read from standard input.",
		Example: "  " + program + " query 'SELECT * FROM zodb.class_sizes LIMIT 10' --format csv",
		Args:    oneArgument("the SQL"),
	}
	withTable(cmd, log, func(ctx context.Context, db *database, out *table.Writer) error {
		sql, err := argumentOrStdin(cmd.Flags().Arg(0))
		if err != nil {
			return err
		}
		return query.Run(ctx, db.DB, out, string(sql))
	})
	return cmd
}

// withTable is withDatabase for a command that prints rows.
func withTable(cmd *cobra.Command, log *slog.Logger, run func(context.Context, *database, *table.Writer) error) {
	format := table.Format("table")
	withDatabase(cmd, log, func(ctx context.Context, db *database) error {
		return run(ctx, db, table.NewWriter(os.Stdout, format))
	})
	cmd.Flags().Var(&format, "format", "how to print the rows")
}

func argumentOrStdin(argument string) ([]byte, error) {
	if argument != "-" {
		return []byte(argument), nil
	}
	data, err := io.ReadAll(os.Stdin)
	if err != nil {
		return nil, err
	}
	return typed.Decode(data)
}
