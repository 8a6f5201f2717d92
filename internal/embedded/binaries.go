package embedded

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
)

const (
	// binEnv names the one directory to take PostgreSQL's programs from, or is
	// "download" to ignore those that are installed.
	binEnv      = "PGJSONB_POSTGRES_BIN"
	oldestMajor = 14
	anyMajor    = 0
)

// installations are where packages put PostgreSQL, beside the PATH.
var installations = []string{
	"/usr/lib/postgresql/*/bin",
	"/usr/pgsql-*/bin",
	"/usr/lib/postgresql*/bin",
	"/usr/libexec/postgresql*",
	"/usr/local/pgsql/bin",
	"/opt/homebrew/opt/postgresql@*/bin",
	"/usr/local/opt/postgresql@*/bin",
	"/Applications/Postgres.app/Contents/Versions/*/bin",
}

var versionLine = regexp.MustCompile(`\(PostgreSQL\) (\d+)`)

// findBinaries returns a directory of programs that owner can run: of the
// wanted major version, or of the newest one for anyMajor.
func (c *cluster) findBinaries(ctx context.Context, owner account, want int) (string, error) {
	switch chosen := os.Getenv(binEnv); chosen {
	case "":
		if dir := machineBinaries(ctx, owner, want); dir != "" {
			return dir, nil
		}
	case "download":
	default:
		return c.chosenBinaries(ctx, owner, want, chosen)
	}
	if err := ctx.Err(); err != nil {
		return "", err
	}
	dir, err := c.download(ctx, want)
	if err != nil {
		return "", c.mentionOtherMajor(ctx, owner, want, err)
	}
	if _, err := majorOf(ctx, owner, dir); err != nil {
		return "", fmt.Errorf("the downloaded PostgreSQL does not run here, install your system's: %w", err)
	}
	return dir, nil
}

func (c *cluster) chosenBinaries(ctx context.Context, owner account, want int, dir string) (string, error) {
	dir, err := filepath.Abs(dir)
	if err != nil {
		return "", err
	}
	switch major, err := majorOf(ctx, owner, dir); {
	case err != nil:
		return "", fmt.Errorf("%s: %w", binEnv, err)
	case major < oldestMajor:
		return "", fmt.Errorf("%s names PostgreSQL %d: %d or later is needed", binEnv, major, oldestMajor)
	case want != anyMajor && major != want:
		return "", fmt.Errorf("%s names PostgreSQL %d, but the data is of version %d: unset it, or name that version. %s",
			binEnv, major, want, c.upgradeRecipe(ctx, owner, want, dir))
	}
	return dir, nil
}

func machineBinaries(ctx context.Context, owner account, want int) string {
	dirs := filepath.SplitList(os.Getenv("PATH"))
	for _, pattern := range installations {
		matches, _ := filepath.Glob(pattern) // fails only on a bad pattern
		dirs = append(dirs, matches...)
	}
	best, bestMajor := "", oldestMajor-1
	seen := map[string]bool{}
	for _, dir := range dirs {
		program, err := filepath.EvalSymlinks(filepath.Join(dir, "postgres"))
		if err != nil || !filepath.IsAbs(program) || seen[program] {
			continue
		}
		seen[program] = true
		if filepath.Base(program) == "postgres" {
			dir = filepath.Dir(program)
		}
		major, err := majorOf(ctx, owner, dir)
		if err == nil && major > bestMajor && (want == anyMajor || major == want) {
			best, bestMajor = dir, major
		}
	}
	return best
}

// majorOf runs the server as owner, which also proves that owner can.
func majorOf(ctx context.Context, owner account, dir string) (int, error) {
	if _, err := os.Stat(filepath.Join(dir, "initdb")); err != nil {
		return 0, err
	}
	program := filepath.Join(dir, "postgres")
	output, err := owner.command(ctx, program, "--version").CombinedOutput()
	if err != nil {
		return 0, fmt.Errorf("run %s as %s: %w %s", program, owner, err, oneLine(string(output)))
	}
	match := versionLine.FindSubmatch(output)
	if match == nil {
		return 0, fmt.Errorf("%s names no version in %q", program, output)
	}
	return strconv.Atoi(string(match[1]))
}
