package config_test

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/spf13/pflag"
	"github.com/stretchr/testify/require"

	"pgjsonb-storaged/cmd/pgjsonb-storaged/internal/config"
)

func parse(t *testing.T, args ...string) *pflag.FlagSet {
	t.Helper()
	flags := pflag.NewFlagSet("serve", pflag.ContinueOnError)
	for _, name := range []string{"dsn", "listen", "http", "data-dir", "tls-key"} {
		flags.String(name, "", "")
	}
	flags.StringArray("storage", nil, "")
	flags.Int("max-clients", 0, "")
	flags.Bool("force", false, "")
	config.CommandLineOnly(flags, "force")
	require.NoError(t, flags.Parse(args))
	return flags
}

func write(t *testing.T, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "daemon.toml")
	require.NoError(t, os.WriteFile(path, []byte(text), 0o600))
	return path
}

func value(flags *pflag.FlagSet, name string) string { return flags.Lookup(name).Value.String() }

func TestFlagsOutrankVariablesWhichOutrankTheFile(t *testing.T) {
	t.Setenv("PGJSONB_DSN", "variable")
	t.Setenv("PGJSONB_LISTEN", "variable")
	t.Setenv("PGJSONB_HTTP", "")
	t.Setenv("PGJSONB_STORAGE", "a=1\r\nb=2\n")
	t.Setenv("PGJSONB_FORCE", "true")
	flags := parse(t, "--dsn=flag")
	require.NoError(t, config.FromEnvironment(flags))
	require.NoError(t, config.FromFile(flags, flags, write(t, "dsn='file'\nlisten='file'\nhttp='file'\nstorage=['c=3']\nforce=true")))
	for name, want := range map[string]string{"dsn": "flag", "listen": "variable", "http": "file", "storage": "[a=1,b=2]", "force": "false"} {
		require.Equal(t, want, value(flags, name), name)
	}
}

func TestFromFile_PathsStartAtTheFilesFolder(t *testing.T) {
	flags := parse(t)
	path := write(t, "DATA_DIR='data'\nlisten='run/zeo'\nhttp='localhost:80'\ntls-key='/etc/key'\n[storage]\nb='2'\na='1'")
	require.NoError(t, config.FromFile(flags, flags, path))
	dir := filepath.Dir(path)
	for name, want := range map[string]string{
		"data-dir": dir + "/data", "listen": dir + "/run/zeo", "http": "localhost:80", "tls-key": "/etc/key", "storage": "[a=1,b=2]",
	} {
		require.Equal(t, want, value(flags, name), name)
	}
}

func TestFromFile_NamesTheMistakeAndNoPassword(t *testing.T) {
	for text, want := range map[string]string{
		"# nothing":                      "holds no settings",
		"lisen='secret'":                 `did you mean "listen"?`,
		"[daemon]\ndsn='secret'":         "unknown section",
		"dsn=secret":                     "line 1 is not TOML",
		"dsn='secret'\ndsn='secret'":     "line 2 sets a key for the second time",
		"data-dir='a'\ndata_dir='b'":     "set twice",
		"dsn=['secret']":                 "must be one text",
		"max-clients=1.5":                "max-clients",
		"[storage]\na='secret'\nlimit=3": "must hold texts only",
	} {
		flags := parse(t)
		err := config.FromFile(flags, flags, write(t, text))
		require.ErrorContains(t, err, want)
		require.NotContains(t, err.Error(), "secret")
	}
}

func TestEmptySource_TellsBlankFromLeftOut(t *testing.T) {
	t.Setenv("PGJSONB_DSN", " ")
	require.Equal(t, "PGJSONB_DSN", config.EmptySource(parse(t), "dsn"))
	require.Equal(t, "--dsn", config.EmptySource(parse(t, "--dsn="), "dsn"))
	require.Empty(t, config.EmptySource(parse(t, "--dsn=x"), "dsn"))
	require.Empty(t, config.EmptySource(parse(t), "tls-key"))
}
