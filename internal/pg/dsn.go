package pg

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"
)

func parse(dsn string) (*pgxpool.Config, error) {
	config, err := pgxpool.ParseConfig(dsn)
	if err != nil {
		return nil, errors.New("the DSN is not valid: " + parseFailure(err))
	}
	if !strings.Contains(dsn, "pool_max_conns") {
		config.MaxConns = defaultPoolSize
	}
	if config.MaxConns < minPoolSize {
		return nil, fmt.Errorf("the DSN's pool_max_conns must be at least %d", minPoolSize)
	}
	conn := config.ConnConfig
	if conn.ConnectTimeout == 0 {
		conn.ConnectTimeout = connectTimeout
	}
	if conn.RuntimeParams["application_name"] == "" {
		conn.RuntimeParams["application_name"] = "pgjsonb-storaged"
	}
	if err := dropLibpqKeywords(conn.RuntimeParams); err != nil {
		return nil, err
	}
	conn.RuntimeParams["client_encoding"] = "UTF8"
	keepAlive(&conn.Config)
	// Of several hosts, libpq would take the first that answers, even a standby.
	another := func(f *pgconn.FallbackConfig) bool { return f.Host != conn.Host || f.Port != conn.Port }
	if slices.ContainsFunc(conn.Fallbacks, another) && conn.ValidateConnect == nil &&
		!strings.Contains(dsn, "target_session_attrs") && os.Getenv("PGTARGETSESSIONATTRS") == "" {
		conn.ValidateConnect = pgconn.ValidateConnectTargetSessionAttrsPrimary
	}
	return config, nil
}

// pgx would send the keywords of libpq that it does not know to the server, as settings.
var (
	needlessKeywords = []string{
		"keepalives", "keepalives_idle", "keepalives_interval", "keepalives_count", "tcp_user_timeout",
		"fallback_application_name", "sslcompression", "load_balance_hosts",
	}
	// To pass over these would lead to another server, or check less than was asked.
	refusedKeywords = []string{
		"hostaddr", "gssencmode", "requirepeer", "require_auth", "sslcrl", "sslcrldir", "sslcertmode",
		"ssl_min_protocol_version", "ssl_max_protocol_version",
	}
)

func dropLibpqKeywords(settings map[string]string) error {
	for keyword, value := range settings {
		switch {
		case slices.Contains(needlessKeywords, keyword), keyword == "gssencmode" && value != "require":
			delete(settings, keyword)
		case slices.Contains(refusedKeywords, keyword):
			return fmt.Errorf("the DSN's %s is for libpq, and the daemon cannot honour it: leave it out", keyword)
		}
	}
	return nil
}

// parseFailure gives the cause without the DSN: pgx can mask the password only
// in one that it understands.
func parseFailure(err error) string {
	text := err.Error()
	end := strings.LastIndex(text, "`: ")
	cause := text[max(end, 0):]
	if end < 0 || strings.Contains(cause, "failed to parse") || strings.Contains(cause, "invalid port") {
		return `write it as "host=… port=… dbname=… user=…", or as postgresql://user:password@host:port/dbname` +
			" with special characters percent-encoded"
	}
	return strings.TrimPrefix(cause, "`: ")
}
