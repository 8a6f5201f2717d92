package main

import (
	"errors"
	"log/slog"
	"os"
	"strings"

	"github.com/spf13/pflag"
)

type logFlags struct {
	level  logLevel
	format logFormat
}

func (f *logFlags) register(flags *pflag.FlagSet) {
	f.format = "text"
	flags.Var(&f.level, "log-level", "the least severe messages to log")
	flags.Var(&f.format, "log-format", "how to write the log")
}

func (f *logFlags) logger() *slog.Logger {
	options := &slog.HandlerOptions{Level: &f.level}
	if f.format == "json" {
		options.ReplaceAttr = asText
		return slog.New(slog.NewJSONHandler(os.Stderr, options))
	}
	return slog.New(slog.NewTextHandler(os.Stderr, options))
}

// asText keeps a tid from being written as a number, which readers of JSON would round.
func asText(_ []string, attr slog.Attr) slog.Attr {
	if value, ok := attr.Value.Any().(interface{ String() string }); ok && attr.Value.Kind() == slog.KindAny {
		return slog.String(attr.Key, value.String())
	}
	return attr
}

// logLevel is a flag's value.
type logLevel struct{ slog.LevelVar }

func (l *logLevel) Set(text string) error {
	if l.UnmarshalText([]byte(text)) != nil {
		return errors.New("must be debug, info, warn or error")
	}
	return nil
}

func (l *logLevel) String() string { return strings.ToLower(l.Level().String()) }
func (l *logLevel) Type() string   { return "debug|info|warn|error" }

// logFormat is a flag's value.
type logFormat string

func (f *logFormat) Set(text string) error {
	if text != "text" && text != "json" {
		return errors.New("must be text or json")
	}
	*f = logFormat(text)
	return nil
}

func (f logFormat) String() string { return string(f) }
func (logFormat) Type() string     { return "text|json" }
