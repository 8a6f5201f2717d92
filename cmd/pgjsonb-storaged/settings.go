package main

import (
	"fmt"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"pgjsonb-storaged/cmd/pgjsonb-storaged/internal/config"
)

// applySettings sets the flags that the command line left out, from the environment and
// then from the --config file. The file may hold the flags of serve and the global ones.
//
// An unset shell variable leaves an empty value. That is refused wherever the command
// would otherwise use a new, empty database in place of the intended one.
func applySettings(cmd, serve *cobra.Command, file *string) error {
	flags := cmd.Flags()
	if source := config.EmptySource(flags, "dsn"); source != "" {
		return emptyDSN(source)
	}
	empty := emptySources(flags)
	if err := config.FromEnvironment(flags); err != nil {
		return err
	}
	if *file != "" {
		known := pflag.NewFlagSet("", pflag.ContinueOnError)
		known.AddFlagSet(serve.Flags())
		known.AddFlagSet(cmd.Root().PersistentFlags())
		if err := config.FromFile(flags, known, *file); err != nil {
			return err
		}
		if config.EmptySource(flags, "dsn") != "" {
			return emptyDSN("dsn in " + *file)
		}
	}
	if len(empty) > 0 && usesPrivateDatabase(flags) {
		return fmt.Errorf("%s is empty, and there is no DSN: give it a value, or leave it out to use the private PostgreSQL",
			strings.Join(empty, " and "))
	}
	return nil
}

func emptyDSN(source string) error {
	return fmt.Errorf("%s is empty: name a database, give postgresql:// to follow the PG* variables, "+
		"or leave it out to use the private PostgreSQL", source)
}

// emptySources names the settings beside --dsn that can say where the data is, and are given empty.
func emptySources(flags *pflag.FlagSet) (sources []string) {
	for _, name := range []string{"config", "storage", "data-dir"} {
		if source := config.EmptySource(flags, name); source != "" {
			sources = append(sources, source)
		}
	}
	return sources
}

func usesPrivateDatabase(flags *pflag.FlagSet) bool {
	return flags.Lookup("dsn") != nil && !flags.Changed("dsn") && !flags.Changed("storage")
}
