package blobs

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"pgjsonb-storaged/internal/pg"
)

// Only one database may delete under a prefix. Seen from inside, a fresh clone is like
// the owner after a crash, and a standby promoted for a drill is like one after a
// failover. So a server that the marker does not name takes over only if
//
//   - it has the current token,
//   - a daemon reaches it by a route that has led to the owner, and
//   - the former server's daemons, if it still has any, have had time to object.
//
// A twin objects by writing the dispute object, which stops both until a person decides.
const (
	tokenLife  = time.Hour // the token changes at least this often, and before each deletion
	holdRounds = 5         // of cleanup, in which a former owner can object
	// A marker without a server was written by a release that reads it once an hour.
	holdAfterUpgrade = 2 * time.Hour
	patienceAtStart  = 3 * time.Second
)

// Why a database does not delete.
const (
	causeCopy     = "this database is a copy of the one that owns the prefix"
	causeStranger = "this database is a copy of the one that owns the prefix, or both PostgreSQL and the daemon's host name or DSN have changed"
	causeTwins    = "two copies of this database use the prefix, or it was restored to an earlier time"
)

const databaseSQL = `SELECT database_id::text FROM pgjsonb_database`

// checkOwnerAtStart does not wait long for the synchronous standby, since reads need none.
// Cleanup checks again before it deletes anything.
func (s *Store) checkOwnerAtStart(ctx context.Context) error {
	_, err := s.checkOwner(ctx, true, patienceAtStart)
	if !errors.Is(err, errWaiting) {
		return err
	}
	s.Log.Warn("the check of who owns the S3 prefix is put off, and so is deletion", "cause", err, "prefix", s.Prefix)
	var database string
	if err := s.db.QueryRow(ctx, databaseSQL).Scan(&database); err != nil {
		return fmt.Errorf("identify the database: %w", err)
	}
	_, err = s.markerOf(ctx, database)
	return err
}

// checkOwner returns the server on which this database may delete under its prefix. If
// there is none, it returns "" and logs why. It takes a prefix that is free.
func (s *Store) checkOwner(ctx context.Context, newToken bool, patience time.Duration) (server string, err error) {
	err = s.withMarker(ctx, patience, func(v *visit) error {
		complaint, err := v.contest(ctx)
		if err != nil {
			return err
		}
		if complaint != "" && complaint != s.complaint {
			s.Log.Warn("deleting nothing from S3: if this is the only database in use there, run `pgjsonb-storaged blobs claim`",
				"cause", complaint, "prefix", s.Prefix)
		}
		s.complaint = complaint
		if complaint != "" {
			return nil
		}
		if err := v.own(ctx, newToken); err != nil {
			return err
		}
		if !v.now.Before(v.ours.HoldUntil) {
			server = v.ours.Server
		}
		return nil
	})
	return server, err
}

// contest returns what speaks against this database's being the owner, if anything
// does. Where it finds a twin, it lets the twin know.
func (v *visit) contest(ctx context.Context) (complaint string, err error) {
	switch found := v.found; {
	case found == nil:
	case found.Instance != v.ours.Instance:
		return causeCopy, nil
	case found.Token != v.ours.Token:
		return causeTwins, v.putMarker(ctx, v.disputeKey(), v.ours)
	case found.Server != "" && found.Server != v.ours.Server && !slices.Contains(found.Routes, v.via):
		return causeStranger, v.putMarker(ctx, v.disputeKey(), v.ours)
	}
	other, err := v.otherServer(ctx)
	if err != nil {
		return "", err
	}
	if other != "" {
		twin := v.ours
		twin.Server = other
		return causeTwins, v.putMarker(ctx, v.disputeKey(), twin)
	}
	dispute, err := v.getMarker(ctx, v.disputeKey())
	if dispute == nil {
		return "", err
	}
	// After a failover, a new daemon may have looked before any of those with a known route.
	if v.takesOver() && dispute.Server == v.ours.Server {
		return "", v.Bucket.Delete(ctx, v.disputeKey())
	}
	return causeTwins, nil
}

// otherServer returns a pool's server if that is not the visit's, though both are alive.
// So it is when the DSN names two primaries, and the daemon still works with the old one.
func (v *visit) otherServer(ctx context.Context) (server string, err error) {
	for _, pool := range []pg.Querier{v.db, v.db.Reserved} {
		err = v.db.Retry(ctx, func() error { return pool.QueryRow(ctx, `SELECT `+serverSQL).Scan(&server) })
		if err != nil {
			return "", fmt.Errorf("identify the server: %w", err)
		}
		if server != v.ours.Server {
			return server, v.conn.Ping(ctx)
		}
	}
	return "", nil
}

func (v *visit) takesOver() bool { return v.found != nil && v.found.Server != v.ours.Server }

// own brings the marker up to date, for a database that nothing speaks against.
func (v *visit) own(ctx context.Context, newToken bool) error {
	found := v.found
	if found == nil {
		found = &marker{}
	}
	v.ours.Routes, v.ours.HoldUntil = found.Routes, found.HoldUntil
	v.ours.Interval = max(found.Interval, v.interval())
	if v.takesOver() {
		hold := holdRounds * v.ours.Interval
		if found.Server == "" {
			hold = holdAfterUpgrade
		}
		hold = max(hold, found.HoldUntil.Sub(v.now))
		v.ours.HoldUntil = v.now.Add(hold)
		v.Log.Warn("the S3 prefix was last used from another PostgreSQL, or before a restart or an upgrade: deletion waits, in case that one is still in use",
			"wait", hold, "prefix", v.Prefix)
	}
	current := !v.takesOver() && slices.Contains(found.Routes, v.via) && found.Interval == v.ours.Interval
	if current && !newToken {
		return nil
	}
	return v.mark(ctx)
}

// Claim makes this database the one that deletes under its prefix, in place of the
// one that it is a copy of. The routes that led to that one are forgotten.
func (s *Store) Claim(ctx context.Context) error {
	if s.Bucket == nil {
		return errors.New("there is nothing to claim without --s3-bucket")
	}
	return s.withMarker(ctx, unlimited, func(v *visit) error {
		if v.found == nil {
			s.Log.Warn("no database owned this prefix: if you meant to end a daemon's warning, give the --s3-prefix that it names",
				"prefix", s.Prefix)
		}
		if err := v.mark(ctx); err != nil {
			return err
		}
		return s.Bucket.Delete(ctx, s.disputeKey())
	})
}
