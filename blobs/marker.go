package blobs

import (
	"bytes"
	"context"
	"crypto/rand"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"

	"pgjsonb-storaged/blobs/s3"
	"pgjsonb-storaged/internal/pg"
)

// A marker is the object that says which database may delete under a prefix.
type marker struct {
	Database string `json:"database"` // the same in every copy
	Instance string `json:"instance"` // differs in a restored dump
	// Token changes now and then, so it differs in a copy of an earlier time.
	Token string `json:"token"`
	// Server differs in a clone and in a standby, but also after a restart.
	Server string `json:"server,omitempty"`
	// Routes are those by which daemons have reached the owner, the newest last.
	Routes []string `json:"routes,omitempty"`
	// Interval is the longest that one of the owner's daemons goes without reading the marker.
	Interval time.Duration `json:"interval,omitempty"`
	// Nothing is deleted before HoldUntil, by the server's clock.
	HoldUntil time.Time `json:"hold_until,omitzero"`
}

const maxRoutes = 64

func (s *Store) markerKey() string  { return s.Prefix + "pgjsonb-owner.json" }
func (s *Store) disputeKey() string { return s.Prefix + "pgjsonb-dispute.json" }

// route returns a digest of this machine's name and of the servers and database in its DSN.
// A restart or a failover leaves it unchanged, while a copy of the database can be reached only
// by another route. The database's name is included because a pooler picks the server by it.
func (s *Store) route() (string, error) {
	machine, err := os.Hostname()
	if err != nil {
		return "", fmt.Errorf("name this machine: %w", err)
	}
	config := s.db.Config().ConnConfig
	servers := []string{fmt.Sprint(config.Host, ":", config.Port)}
	for _, fallback := range config.Fallbacks {
		servers = append(servers, fmt.Sprint(fallback.Host, ":", fallback.Port))
	}
	slices.Sort(servers)
	digest := sha256.Sum256(fmt.Append(nil, machine, slices.Compact(servers), config.Database))
	return fmt.Sprintf("%x", digest[:8]), nil
}

const (
	serverSQL   = `extract(epoch FROM pg_postmaster_start_time())::text`
	identitySQL = `
SELECT database_id::text,
       (SELECT system_identifier FROM pg_control_system()) || '/' || (SELECT oid FROM pg_database WHERE datname = current_database()),
       ` + serverSQL + `, clock_timestamp(), coalesce(o.token, ''), coalesce(o.next_token, '')
FROM pgjsonb_database LEFT JOIN pgjsonb_blob_owner o ON o.prefix = $1`
	tokensSQL = `
INSERT INTO pgjsonb_blob_owner VALUES ($1, $2, $3)
ON CONFLICT (prefix) DO UPDATE SET token = excluded.token, next_token = excluded.next_token`
)

// An ownerCheck is one comparison of the marker with this database. Its connection holds a
// lock that keeps the database's other daemons out, and ties all of its steps to one server.
type ownerCheck struct {
	*Store
	conn  *pgx.Conn
	now   time.Time
	via   string  // this process's route
	ours  marker  // what this database would write
	found *marker // nil if the bucket has none

	timeout time.Duration // for each wait in PostgreSQL, or noTimeout
}

// noTimeout is for a check that may wait for PostgreSQL as long as it takes.
const noTimeout time.Duration = 0

var errWaiting = errors.New("PostgreSQL keeps it waiting, as it does while the synchronous standby is away")

// wait runs a step that may wait for the standby, or for a daemon that does.
func (v *ownerCheck) wait(ctx context.Context, step func(context.Context) error) error {
	if v.timeout == noTimeout {
		return step(ctx)
	}
	ctx, cancel := context.WithTimeoutCause(ctx, v.timeout, errWaiting)
	defer cancel()
	err := step(ctx)
	if err != nil && ctx.Err() != nil {
		return context.Cause(ctx)
	}
	return err
}

func (s *Store) withMarker(ctx context.Context, timeout time.Duration, decide func(*ownerCheck) error) (err error) {
	v := &ownerCheck{Store: s, timeout: timeout}
	v.via, err = s.route()
	if err != nil {
		return err
	}
	v.conn, err = s.db.Connect(ctx)
	if err != nil {
		return err
	}
	defer pg.Close(v.conn)
	var next string
	batch := &pgx.Batch{}
	batch.Queue(pg.PrefixLockSQL)
	batch.Queue(identitySQL, s.Prefix).QueryRow(func(row pgx.Row) error {
		return row.Scan(&v.ours.Database, &v.ours.Instance, &v.ours.Server, &v.now, &v.ours.Token, &next)
	})
	err = v.wait(ctx, func(ctx context.Context) error { return v.conn.SendBatch(ctx, batch).Close() })
	if err != nil {
		return fmt.Errorf("identify the database: %w", err)
	}
	v.found, err = s.markerOf(ctx, v.ours.Database)
	if err != nil {
		return err
	}
	if v.found != nil && v.found.Token == next { // the database has both the old token and the new
		v.ours.Token = next
	}
	return decide(v)
}

// markerOf returns the prefix's marker, or nil if it has none. One of another database is an error.
func (s *Store) markerOf(ctx context.Context, database string) (*marker, error) {
	found, err := s.getMarker(ctx, s.markerKey())
	if found != nil && found.Database != database {
		return nil, fmt.Errorf("the bucket's prefix %q belongs to another database: give this one an --s3-prefix of its own, "+
			"which for a storage not named 1 ends in that name", s.Prefix)
	}
	return found, err
}

// writeMarker writes our marker with a new token. It first records the new token beside the
// old one in the database. After a crash between the two steps, either token is recognised.
func (v *ownerCheck) writeMarker(ctx context.Context) error {
	next := rand.Text()
	batch := pg.Durable()
	batch.Queue(tokensSQL, v.Prefix, v.ours.Token, next)
	err := v.wait(ctx, func(ctx context.Context) error { return pg.SendDurable(ctx, v.conn, batch) })
	if err != nil {
		return fmt.Errorf("record the prefix's token: %w", err)
	}
	routes := slices.DeleteFunc(slices.Clone(v.ours.Routes), func(route string) bool { return route == v.via })
	routes = append(routes, v.via)
	v.ours.Routes = routes[max(len(routes)-maxRoutes, 0):]
	v.ours.Token = next
	v.tokenChanged = time.Now()
	return v.putMarker(ctx, v.markerKey(), v.ours)
}

// getMarker returns nil if there is no such object.
func (s *Store) getMarker(ctx context.Context, key string) (*marker, error) {
	var text bytes.Buffer
	err := s.Bucket.Get(ctx, key, &text)
	if errors.Is(err, s3.ErrNotFound) {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	var found marker
	if err := json.Unmarshal(text.Bytes(), &found); err != nil {
		return nil, fmt.Errorf("%s in the bucket is not ours (%w): choose another --s3-prefix", key, err)
	}
	return &found, nil
}

func (s *Store) putMarker(ctx context.Context, key string, m marker) error {
	text, err := json.Marshal(m)
	if err != nil {
		return err
	}
	return s.Bucket.Put(ctx, key, io.NewSectionReader(bytes.NewReader(text), 0, int64(len(text))))
}
