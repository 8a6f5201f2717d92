package embedded

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"pgjsonb-storaged/internal/typed"
)

const (
	socketName    = ".s.PGSQL." + port
	maxSocketPath = 103 // 107 on Linux, 103 on macOS
)

// DSN is a connection string for pgx, in keyword/value form. It sets whatever
// a PG* variable could change to send a client elsewhere or keep it out.
func (s *Server) DSN() string {
	dsn := s.conninfo() + " sslmode=disable target_session_attrs=any channel_binding=disable options=''"
	// Older libpq rejects these keywords, so they appear only where they are needed.
	for _, override := range [][2]string{
		{"PGSERVICE", "service=embedded servicefile=" + dsnQuote(s.cluster.path(serviceName))},
		{"PGREQUIREAUTH", "require_auth=none"},
		{"PGSSLNEGOTIATION", "sslnegotiation=postgres"},
		{"PGSSLROOTCERT", "sslrootcert=''"},
		{"PGSSLCERTMODE", "sslcertmode=allow"},
		{"PGMINPROTOCOLVERSION", "min_protocol_version=3.0"},
	} {
		if os.Getenv(override[0]) != "" {
			dsn += " " + override[1]
		}
	}
	return dsn
}

// PsqlCommand is a shell command that opens the database.
func (s *Server) PsqlCommand() string {
	var unset []string
	for _, v := range os.Environ() {
		name, _, _ := strings.Cut(v, "=")
		if strings.HasPrefix(name, "PG") && !strings.HasPrefix(name, "PGJSONB_") {
			unset = append(unset, "-u "+typed.ShellQuote(name)+" ")
		}
	}
	command := fmt.Sprintf("psql -h %s -p %s -U %s %s", typed.ShellQuote(s.socketDir), port, role, database)
	if len(unset) == 0 {
		return command
	}
	slices.Sort(unset)
	return "env " + strings.Join(unset, "") + command
}

func (s *Server) conninfo() string {
	return fmt.Sprintf("host=%s port=%s user=%s dbname=%s", dsnQuote(s.socketDir), port, role, database)
}

// writeServiceFile defines the service that DSN names. Naming one is the only way to
// override PGSERVICE, since no value turns it off.
func (c *cluster) writeServiceFile() error {
	if os.Getenv("PGSERVICE") == "" {
		return nil
	}
	f, err := c.openFile(serviceName, os.O_WRONLY)
	if err != nil {
		return err
	}
	_, err = f.WriteString("[embedded]\n")
	return errors.Join(err, f.Close())
}

// socketDir is the data directory or, where a client could not use that path
// (too long, or with the comma that separates hosts), a short link to it.
func (c *cluster) socketDir() (string, error) {
	data := c.path(dataName)
	if len(filepath.Join(data, socketName)) <= maxSocketPath && !strings.Contains(data, ",") {
		return data, nil
	}
	links, err := linkDir()
	if err != nil {
		return "", err
	}
	sum := sha256.Sum256([]byte(data))
	link := filepath.Join(links, fmt.Sprintf("%x", sum[:8]))
	if err := os.Symlink(data, link); err != nil && !errors.Is(err, os.ErrExist) {
		return "", err
	}
	return link, nil
}

// linkDir is a directory with a short path that only this user can write to.
func linkDir() (string, error) {
	var failures []string
	for _, parent := range []string{"/run", "/tmp", os.TempDir()} {
		dir := filepath.Join(parent, fmt.Sprintf("pgjsonb-%d", os.Geteuid()))
		err := privateDir(dir)
		if err == nil {
			return dir, nil
		}
		failures = append(failures, err.Error())
	}
	return "", fmt.Errorf("the path is too long for a socket, and there is no place for a link (%s): choose a shorter --data-dir",
		strings.Join(failures, "; "))
}

func privateDir(dir string) error {
	if err := os.Mkdir(dir, 0o700); err != nil && !errors.Is(err, os.ErrExist) {
		return err
	}
	info, err := os.Lstat(dir)
	if err != nil {
		return err
	}
	owner, err := ownerOf(dir)
	if err == nil && (!info.IsDir() || info.Mode().Perm() != 0o700 || owner.uid != os.Geteuid()) {
		err = fmt.Errorf("%s is not private", dir)
	}
	return err
}

func (c *cluster) removeSocketLink(socketDir string) {
	if socketDir != "" && socketDir != c.path(dataName) {
		_ = os.Remove(socketDir) // a link that stays is used again
	}
}

func dsnQuote(value string) string {
	return "'" + strings.NewReplacer(`\`, `\\`, `'`, `\'`).Replace(value) + "'"
}
