package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"strconv"
	"strings"
	"syscall"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"pgjsonb-storaged/cmd/pgjsonb-storaged/internal/config"
)

const program = "pgjsonb-storaged"

// The exit codes.
const (
	exitFailure = 1
	exitUsage   = 2
)

func run(args []string) int {
	// The handler outlives this function, or a first signal just before the exit would
	// replace the exit code.
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // a second signal ends the process at once

	var (
		logging logFlags
		file    string
		started bool
	)
	log := logging.logger()
	serve := serveCommand(log)
	root := &cobra.Command{
		Use:   program,
		Short: "A ZEO server that keeps ZODB objects as JSONB in PostgreSQL",
		Long: "A ZEO server that keeps ZODB objects as JSONB in PostgreSQL.\n\n" +
			"Every flag can also be set in the environment: --data-dir as PGJSONB_DATA_DIR.",
		Version:       version(),
		SilenceErrors: true,
		SilenceUsage:  true,
		PersistentPreRunE: func(cmd *cobra.Command, _ []string) error {
			if cmd != serve { // which reloads on that signal
				onHangup(stop)
			}
			err := applySettings(cmd, serve, &file)
			started, *log = err == nil, *logging.logger()
			return err
		},
	}
	logging.register(root.PersistentFlags())
	root.PersistentFlags().StringVar(&file, "config", "", "a TOML `file` with the flags of serve, for those that are not given otherwise")
	root.AddCommand(serve, statusCommand(log), migrateCommand(log), versionCommand(), packCommand(log), blobsCommand(log),
		importCommand(log), exportCommand(log), verifyCommand(log), checkCommand(log),
		backupCommand(log), rollbackCommand(log), restoreCommand(log),
		queryCommand(log), indexCommand(log), viewCommand(log), objectCommand(log))
	root.SetFlagErrorFunc(suggestFlag)
	root.SetArgs(args)

	cmd, err := root.ExecuteContextC(ctx)
	switch {
	case err == nil:
		return 0
	case ctx.Err() != nil && errors.Is(err, context.Canceled):
		fmt.Fprintf(os.Stderr, "%s: %s was stopped before its end\n", program, cmd.Name())
		return exitFailure
	case started:
		printRepairSQL(err)
		fmt.Fprintf(os.Stderr, "%s: %s\n", program, oneLine(err))
		return exitFailure
	}
	fmt.Fprintf(os.Stderr, "%s: %s (see `%s --help`)\n", program, oneLine(withoutDSNs(err, args)), cmd.CommandPath())
	return exitUsage
}

// onHangup lets a command clean up when its terminal closes. Under nohup it goes on.
func onHangup(stop func()) {
	if signal.Ignored(syscall.SIGHUP) {
		return
	}
	hungUp, _ := signal.NotifyContext(context.Background(), syscall.SIGHUP) // until the process ends
	context.AfterFunc(hungUp, stop)
}

func suggestFlag(cmd *cobra.Command, err error) error {
	if unknown, ok := errors.AsType[*pflag.NotExistError](err); ok && unknown.GetSpecifiedShortnames() == "" {
		if nearest := config.Nearest(unknown.GetSpecifiedName(), cmd.Flags()); nearest != "" {
			return fmt.Errorf("%w; did you mean --%s?", err, nearest)
		}
	}
	return err
}

// withoutDSNs masks the arguments that may hold a password. The flag parser quotes
// arguments that it does not understand, such as a mistyped -dsn.
func withoutDSNs(err error, args []string) error {
	text := err.Error()
	for _, arg := range args {
		if strings.HasPrefix(arg, "-") {
			_, arg, _ = strings.Cut(arg, "=")
		}
		if strings.Contains(arg, "://") || strings.Contains(arg, "password") {
			text = strings.NewReplacer(strconv.Quote(arg), `"…"`, arg, "…").Replace(text)
		}
	}
	return errors.New(text)
}

func oneLine(err error) string { return strings.Join(strings.Fields(err.Error()), " ") }

// noArguments refuses positional arguments without quoting them in its error:
// they may be pieces of an unquoted DSN, with its password.
func noArguments(cmd *cobra.Command, args []string) error {
	if len(args) > 0 {
		return fmt.Errorf("%s takes flags only; put quotes around a value that holds spaces", cmd.Name())
	}
	return nil
}

func oneArgument(what string) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		if len(args) != 1 {
			return fmt.Errorf("%s takes one argument, %s; put quotes around a value that holds spaces", cmd.Name(), what)
		}
		return nil
	}
}

func arguments(least, most int) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		if len(args) < least || len(args) > most {
			return fmt.Errorf("the form is `%s`; put quotes around a value that holds spaces", cmd.Use)
		}
		return nil
	}
}

// group is a command that only holds others.
func group(use, short string, commands ...*cobra.Command) *cobra.Command {
	cmd := &cobra.Command{Use: use, Short: short, Args: cobra.NoArgs, RunE: func(cmd *cobra.Command, _ []string) error { return cmd.Help() }}
	cmd.AddCommand(commands...)
	return cmd
}
