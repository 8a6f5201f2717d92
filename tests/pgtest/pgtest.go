// Package pgtest gives each test an empty database on a real PostgreSQL.
//
// The server is the one that PGJSONB_TEST_DSN names (as a superuser), else a
// container where a Docker engine answers, else the embedded one. Without a
// server a test fails; it is never skipped.
package pgtest

import (
	"context"
	"crypto/rand"
	"fmt"
	"net/url"
	"os"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
)

const statementTimeout = 2 * time.Minute

var shared struct {
	inMain bool
	once   sync.Once
	dsn    string
	stop   func() error
	err    error
}

// Main is the whole of a package's TestMain. The server starts when a test
// first needs it, and stops with the test binary, even one that crashes.
func Main(m *testing.M) {
	if os.Getenv(keeperEnv) != "" {
		Keep()
	}
	shared.inMain = true
	code := m.Run()
	if shared.stop != nil {
		if err := shared.stop(); err != nil {
			fmt.Fprintln(os.Stderr, "pgtest:", err)
			code = 1
		}
	}
	os.Exit(code)
}

func server() (string, error) {
	shared.once.Do(func() {
		if shared.dsn = os.Getenv(dsnEnv); shared.dsn != "" {
			return
		}
		if !shared.inMain {
			shared.err = fmt.Errorf("add func TestMain(m *testing.M) { pgtest.Main(m) } to this package, or set %s", dsnEnv)
			return
		}
		shared.dsn, shared.stop, shared.err = startKeeper()
	})
	return shared.dsn, shared.err
}

// AdminDSN reaches the server as a superuser, in a database that tests share.
// It panics if there is no server.
func AdminDSN() string {
	dsn, err := server()
	if err != nil {
		panic("pgtest: " + err.Error())
	}
	return dsn
}

// DSN creates an empty UTF-8 database, which is dropped when the test ends.
func DSN(t testing.TB) string {
	t.Helper()
	admin, err := server()
	if err != nil {
		t.Fatalf("no PostgreSQL: %v", err)
	}
	name := "test_" + strings.ToLower(rand.Text())
	if err := execute(admin, "CREATE DATABASE "+name+" TEMPLATE template0 ENCODING 'UTF8'"); err != nil {
		t.Fatalf("create a database: %v", err)
	}
	t.Cleanup(func() {
		if err := execute(admin, "DROP DATABASE IF EXISTS "+name+" WITH (FORCE)"); err != nil {
			t.Errorf("drop database %s: %v", name, err)
		}
	})
	return WithDatabase(admin, name)
}

// WithDatabase points dsn, a URL or keywords, at the database of that plain name.
func WithDatabase(dsn, name string) string {
	if !strings.HasPrefix(dsn, "postgres://") && !strings.HasPrefix(dsn, "postgresql://") {
		return dsn + " dbname=" + name
	}
	// The last dbname parameter outranks the path.
	separator := "?"
	if strings.Contains(dsn, "?") {
		separator = "&"
	}
	return dsn + separator + "dbname=" + url.QueryEscape(name)
}

func execute(dsn, sql string) error {
	ctx, cancel := context.WithTimeout(context.Background(), statementTimeout)
	defer cancel()
	conn, err := pgx.Connect(ctx, dsn)
	if err != nil {
		return err
	}
	defer func() { _ = conn.Close(ctx) }()
	_, err = conn.Exec(ctx, sql)
	return err
}
