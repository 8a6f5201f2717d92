package pgtest

import (
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/require"
)

func TestMain(m *testing.M) { Main(m) }

func scalar[T any](t *testing.T, dsn, sql string, args ...any) (value T) {
	t.Helper()
	conn, err := pgx.Connect(t.Context(), dsn)
	require.NoError(t, err)
	defer func() { require.NoError(t, conn.Close(t.Context())) }()
	require.NoError(t, conn.QueryRow(t.Context(), sql, args...).Scan(&value))
	return value
}

func TestDSN_DatabaseIsPrivateAndDropped(t *testing.T) {
	const exists = "SELECT EXISTS (SELECT FROM pg_database WHERE datname = $1)"
	var name string
	t.Run("inner", func(t *testing.T) {
		first, second := DSN(t), DSN(t)
		require.NoError(t, execute(first, "CREATE TABLE mine ()"))
		require.True(t, scalar[bool](t, second, "SELECT to_regclass('mine') IS NULL"))
		name = scalar[string](t, first, "SELECT current_database()")
		require.True(t, scalar[bool](t, AdminDSN(), exists, name))
		_, err := pgx.Connect(t.Context(), first) // left open, as a failing test would
		require.NoError(t, err)
	})
	require.False(t, scalar[bool](t, AdminDSN(), exists, name))
}

func TestWithDatabase_ReplacesTheNameInBothForms(t *testing.T) {
	for _, dsn := range []string{"host=h dbname=a", "postgres://u@h/a", "postgresql://u@h/a?sslmode=disable&dbname=c"} {
		config, err := pgx.ParseConfig(WithDatabase(dsn, "b"))
		require.NoError(t, err)
		require.Equal(t, "b", config.Database, dsn)
	}
}

func TestDockerAnswers_OnlyWhenTheEngineDoes(t *testing.T) {
	engine := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path != "/_ping" {
			http.NotFound(w, r)
		}
	}))
	defer engine.Close()
	t.Setenv(dockerEnv, "")
	t.Setenv("DOCKER_HOST", strings.Replace(engine.URL, "http", "tcp", 1))
	require.True(t, dockerAnswers())

	t.Setenv(dockerEnv, "off")
	require.False(t, dockerAnswers())

	t.Setenv(dockerEnv, "")
	t.Setenv("DOCKER_HOST", "unix://"+t.TempDir()+"/absent.sock")
	require.False(t, dockerAnswers())
}
