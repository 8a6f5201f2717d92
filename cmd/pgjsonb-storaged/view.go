package main

import (
	"context"
	"fmt"
	"log/slog"

	"github.com/spf13/cobra"

	"pgjsonb-storaged/cmd/pgjsonb-storaged/internal/query"
	"pgjsonb-storaged/cmd/pgjsonb-storaged/internal/table"
)

func viewCommand(log *slog.Logger) *cobra.Command {
	var (
		name    string
		replace bool
	)
	create := &cobra.Command{
		Use:   "create CLASS",
		Short: "Make a flat view of a class, with a typed column for each attribute",
		Args:  oneArgument("the class"),
	}
	withDatabase(create, log, func(ctx context.Context, db *database) error {
		class, err := query.ParseClass(create.Flags().Arg(0))
		if err != nil {
			return err
		}
		view, columns, err := query.CreateView(ctx, db.DB, class, name, replace)
		if err == nil {
			fmt.Printf("Made the view %s, with %d attributes.\n", table.Printable(view), columns)
		}
		return err
	})
	create.Flags().StringVar(&name, "name", "", "the view's name (default: the class's, in lower case)")
	create.Flags().BoolVar(&replace, "replace", false, "make it anew, with the attributes that objects have now")
	return group("view", "Make views for BI tools", create)
}
