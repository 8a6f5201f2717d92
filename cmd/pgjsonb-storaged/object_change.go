package main

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"os/user"
	"strings"

	"github.com/spf13/cobra"

	"pgjsonb-storaged/cmd/pgjsonb-storaged/internal/config"
	"pgjsonb-storaged/cmd/pgjsonb-storaged/internal/mend"
	"pgjsonb-storaged/cmd/pgjsonb-storaged/internal/query"
	"pgjsonb-storaged/internal/zodb"
	"pgjsonb-storaged/storage"
)

func objectSetCommand(log *slog.Logger) *cobra.Command {
	var class string
	cmd := &cobra.Command{
		Use:   "set OBJECT PATH JSON",
		Short: "Change a value in an object's state, or its class",
		Long: "Change a value in an object's state, or its class, in a transaction that clients see at once.\n\n" +
			"The PATH / is the whole state. With - for JSON, it is read from standard input; put -- before a negative number.",
		Example: "  " + program + ` object set /Plone/news title '"Latest"'` + "\n" +
			"  " + program + " object set 0x2a --class my.package.Renamed",
		Args: func(cmd *cobra.Command, args []string) error {
			if class != "" {
				return oneArgument("the object, when --class is given")(cmd, args)
			}
			return arguments(3, 3)(cmd, args)
		},
	}
	withChange(cmd, log, func(change *mend.Change) (err error) {
		if class != "" {
			change.Class, err = query.ParseClass(class)
			return err
		}
		change.Value, err = argumentOrStdin(cmd.Flags().Arg(2))
		if err == nil && !json.Valid(change.Value) {
			err = errors.New(`the value is not JSON: text needs its own quotes, as in '"Latest"'`)
		}
		return err
	})
	cmd.Flags().StringVar(&class, "class", "", "give the object this class, as `module.Name`")
	return cmd
}

func objectDeleteCommand(log *slog.Logger) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "delete OBJECT [PATH]",
		Short: "Remove a value from an object's state, or an object that nothing refers to",
		Args:  arguments(1, 2),
	}
	withChange(cmd, log, func(change *mend.Change) error {
		change.Remove = true
		if cmd.Flags().NArg() == 2 && len(change.Path) == 0 {
			return errors.New("the PATH is empty: leave it out to delete the whole object")
		}
		return nil
	})
	return cmd
}

// withChange makes cmd commit a change to one object. describe fills in what the change is.
func withChange(cmd *cobra.Command, log *slog.Logger, describe func(*mend.Change) error) {
	var (
		change mend.Change
		ifTID  tid
	)
	withDatabase(cmd, log, func(ctx context.Context, db *database) error {
		if err := db.checkSchema(ctx, false); err != nil {
			return err
		}
		flags := cmd.Flags()
		return withTarget(ctx, db, flags.Arg(0), flags.Arg(1), func(t target) error {
			change.OID, change.Path, change.IfTID = t.oid, t.path, zodb.TID(ifTID)
			change.Description = cmp.Or(change.Description, strings.TrimSpace(cmd.CommandPath()+" "+flags.Arg(0)+" "+flags.Arg(1)))
			change.User = cmp.Or(change.User, operatorName())
			if err := describe(&change); err != nil {
				return err
			}
			s, err := storage.Open(ctx, db.DB, storage.Config{Mode: db.mode, Log: log})
			if err != nil {
				return err
			}
			committed, err := t.Apply(ctx, s, change)
			if err == nil {
				fmt.Printf("Committed %s.\n", committed)
			}
			return err
		})
	})
	cmd.Flags().Var(&ifTID, "if-tid", "change nothing unless this is the object's current revision")
	cmd.Flags().StringVar(&change.User, "user", "", "the transaction's user (default: yours)")
	cmd.Flags().StringVar(&change.Description, "note", "", "the transaction's description (default: the command)")
	cmd.Flags().BoolVar(&change.Force, "force", false, "accept a dangling reference, or a loss that the command has named")
	config.CommandLineOnly(cmd.Flags(), "force")
}

// operatorName is the default user of a command's transaction. It is empty if the system does not tell.
func operatorName() string {
	operator, err := user.Current()
	if err != nil {
		return ""
	}
	return operator.Username
}
