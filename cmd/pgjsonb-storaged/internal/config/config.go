// Package config fills in the flags that the command line left out: from the
// environment first, and then from a TOML file. A flag that is set is never overridden.
// An unknown key is an error, and a syntax error never quotes the file, which may hold a password.
package config

import (
	"fmt"
	"os"
	"strings"

	"github.com/spf13/pflag"
)

const commandLineOnly = "command line only"

// CommandLineOnly keeps a flag from being set by a variable or a file that was meant
// for another command.
func CommandLineOnly(flags *pflag.FlagSet, name string) {
	flags.Lookup(name).Annotations = map[string][]string{commandLineOnly: nil}
}

// settable reports whether a variable or the file may still set a flag.
func settable(flag *pflag.Flag) bool {
	_, restricted := flag.Annotations[commandLineOnly]
	return !flag.Changed && !restricted && flag.Name != "help" && flag.Name != "version"
}

func repeatable(flag *pflag.Flag) bool {
	_, is := flag.Value.(pflag.SliceValue)
	return is
}

func set(flags *pflag.FlagSet, name string, values []string) error {
	for _, value := range values {
		if err := flags.Set(name, value); err != nil {
			return err
		}
	}
	return nil
}

func variableName(flag *pflag.Flag) string {
	return "PGJSONB_" + strings.ToUpper(strings.ReplaceAll(flag.Name, "-", "_"))
}

// EmptySource returns the flag or the variable through which a setting is given as
// nothing but white space. It returns "" if the setting has a value or is left out.
func EmptySource(flags *pflag.FlagSet, name string) string {
	flag := flags.Lookup(name)
	if flag == nil {
		return ""
	}
	source := variableName(flag)
	value, given := os.LookupEnv(source)
	if flag.Changed {
		source, value, given = "--"+name, flag.Value.String(), true
	}
	if given && strings.TrimSpace(value) == "" {
		return source
	}
	return ""
}

// FromEnvironment gives each flag the value of its PGJSONB_ variable. A flag that can
// be repeated takes one value for each line.
func FromEnvironment(flags *pflag.FlagSet) (err error) {
	flags.VisitAll(func(flag *pflag.Flag) {
		name := variableName(flag)
		value := os.Getenv(name)
		if !settable(flag) || value == "" || err != nil {
			return
		}
		values := []string{value}
		if repeatable(flag) {
			values = strings.FieldsFunc(value, func(r rune) bool { return r == '\n' || r == '\r' })
		}
		if failure := set(flags, flag.Name, values); failure != nil {
			err = fmt.Errorf("%s: %w", name, failure)
		}
	})
	return err
}
