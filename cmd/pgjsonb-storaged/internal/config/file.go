package config

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/BurntSushi/toml"
	"github.com/agnivade/levenshtein"
	"github.com/spf13/pflag"

	"pgjsonb-storaged/internal/typed"
)

// In a file, these settings start from the file's folder, so that every command finds
// the same data wherever it is run.
var (
	paths     = []string{"data-dir", "blob-cache-dir", "backup-dir", "tls-cert", "tls-key", "tls-ca"}
	addresses = []string{"listen", "http"} // paths, if they hold a slash
)

// FromFile sets flags from a TOML file. Every key must name a flag in known.
// A key that is in known but not in flags belongs to another command, and is skipped.
func FromFile(flags, known *pflag.FlagSet, path string) error {
	settings, err := read(path)
	if err != nil {
		return fmt.Errorf("--config %s: %w", path, err)
	}
	seen := map[string]bool{}
	for _, key := range slices.Sorted(maps.Keys(settings)) {
		name := strings.ReplaceAll(strings.ToLower(key), "_", "-")
		model := known.Lookup(name)
		switch {
		case model == nil:
			return fmt.Errorf("%s: %w", path, unknownKeyError(key, name, settings[key], known))
		case seen[name]:
			return fmt.Errorf("%s: %s is set twice", path, name)
		}
		seen[name] = true
		values, err := flagValues(settings[key], repeatable(model))
		if flag := flags.Lookup(name); err == nil && flag != nil && settable(flag) {
			if isPath(name, values) {
				values[0] = filepath.Dir(path) + string(filepath.Separator) + values[0]
			}
			err = set(flags, name, values)
		}
		if err != nil {
			return fmt.Errorf("%s: %s: %w", path, key, err)
		}
	}
	return nil
}

func isPath(name string, values []string) bool {
	return len(values) == 1 && values[0] != "" && !filepath.IsAbs(values[0]) &&
		(slices.Contains(paths, name) || slices.Contains(addresses, name) && strings.Contains(values[0], "/"))
}

func read(path string) (settings map[string]any, err error) {
	saved, err := os.ReadFile(path)
	if err != nil {
		return nil, errors.Unwrap(err)
	}
	text, err := typed.Decode(saved)
	if err != nil {
		return nil, err
	}
	_, err = toml.Decode(strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(string(text)), &settings)
	// The parser's own message may quote a password.
	if failure, ok := errors.AsType[toml.ParseError](err); ok && strings.Contains(failure.Message, "already been defined") {
		return nil, fmt.Errorf("line %d sets a key for the second time", failure.Position.Line)
	} else if ok {
		return nil, fmt.Errorf(`line %d is not TOML: write key = "text" with plain spaces and straight quotes, 'single' ones around backslashes`, failure.Position.Line)
	}
	if err == nil && len(settings) == 0 { // as after a failed copy; the defaults would serve a new, empty site
		return nil, errors.New("the file holds no settings")
	}
	return settings, err
}

func unknownKeyError(key, name string, value any, known *pflag.FlagSet) error {
	if _, section := value.(map[string]any); section {
		return fmt.Errorf("unknown section %q: settings stand at the top of the file, under the names of their flags", key)
	}
	if nearest := Nearest(name, known); nearest != "" {
		return fmt.Errorf("unknown key %q: did you mean %q?", key, nearest)
	}
	return fmt.Errorf("unknown key %q: the keys are the flags of `serve`", key)
}

// Nearest returns the flag that a misspelt name was probably meant for, or "".
func Nearest(name string, known *pflag.FlagSet) string {
	nearest, least := "", len(name)/3+2
	known.VisitAll(func(flag *pflag.Flag) {
		distance := levenshtein.ComputeDistance(name, flag.Name)
		if strings.Contains(flag.Name, name) || strings.Contains(name, flag.Name) {
			distance = min(distance, 2)
		}
		if distance < least {
			nearest, least = flag.Name, distance
		}
	})
	return nearest
}

// flagValues converts a TOML value to the strings that the command line would give.
// A table becomes NAME=VALUE pairs. Only with many may there be several.
func flagValues(value any, many bool) (all []string, err error) {
	var items []any
	prefixes := map[int]string{}
	switch v := value.(type) {
	case string, bool, int64:
		return []string{fmt.Sprint(v)}, nil
	case float64:
		return []string{strconv.FormatFloat(v, 'f', -1, 64)}, nil
	case []any:
		items = v
	case map[string]any:
		for i, name := range slices.Sorted(maps.Keys(v)) {
			items, prefixes[i] = append(items, v[name]), name+"="
		}
	default:
		many = false
	}
	if !many {
		return nil, errors.New("must be one text, number, true or false")
	}
	for i, item := range items {
		text, isText := item.(string)
		if !isText {
			return nil, errors.New("must hold texts only; settings that follow a [section] belong to it")
		}
		all = append(all, prefixes[i]+text)
	}
	return all, nil
}
