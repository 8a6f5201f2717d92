package blobs

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"pgjsonb-storaged/internal/pg"
)

// Only one database may delete under a prefix, and a marker object in the bucket names it.
// A database cannot tell by itself whether it is that one. A fresh clone looks like the
// owner after a crash, and a standby promoted for a drill looks like one after a failover.
// So a server that the marker does not name takes over only if
//
//   - it has the current token,
//   - a daemon reaches it by a route that has led to the owner, and
//   - the former server's daemons, if it still has any, have had time to object.
//
// A copy that finds another in use writes the dispute object. Then neither deletes anything
// until a person runs `blobs claim`.
const (
	tokenLife  = time.Hour // the token changes at least this often, and before each deletion
	holdRounds = 5         // of cleanup, in which a former owner can object
	// A marker without a server was written by a release that reads it once an hour.
	holdAfterUpgrade = 2 * time.Hour
	timeoutAtStart   = 3 * time.Second
)

// Why a database does not delete.
const (
	causeCopy         = "this database is a copy of the one that owns the prefix"
	causeUnknownRoute = "this database is a copy of the one that owns the prefix, or both PostgreSQL and the daemon's host name or DSN have changed"
	causeTwoCopies    = "two copies of this database use the prefix, or it was restored to an earlier time"
)

const databaseSQL = `SELECT database_id::text FROM pgjsonb_database`

// checkOwnerAtStart does not wait long for the synchronous standby, since reads need none.
// Cleanup checks again before it deletes anything.
func (s *Store) checkOwnerAtStart(ctx context.Context) error {
	_, err := s.checkOwner(ctx, true, timeoutAtStart)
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
func (s *Store) checkOwner(ctx context.Context, newToken bool, timeout time.Duration) (server string, err error) {
	err = s.withMarker(ctx, timeout, func(v *ownerCheck) error {
		objection, err := v.findObjection(ctx)
		if err != nil {
			return err
		}
		if objection != "" && objection != s.lastObjection {
			s.Log.Warn("deleting nothing from S3: if this is the only database in use there, run `pgjsonb-storaged blobs claim`",
				"cause", objection, "prefix", s.Prefix)
		}
		s.lastObjection = objection
		if objection != "" {
			return nil
		}
		if err := v.updateMarker(ctx, newToken); err != nil {
			return err
		}
		if !v.now.Before(v.ours.HoldUntil) {
			server = v.ours.Server
		}
		return nil
	})
	return server, err
}

// findObjection returns the reason why this database may not be the owner, or "" if there is
// none. If it finds a second copy in use, it writes the dispute object, which that copy will see.
func (v *ownerCheck) findObjection(ctx context.Context) (objection string, err error) {
	switch found := v.found; {
	case found == nil:
	case found.Instance != v.ours.Instance:
		return causeCopy, nil
	case found.Token != v.ours.Token:
		return causeTwoCopies, v.putMarker(ctx, v.disputeKey(), v.ours)
	case found.Server != "" && found.Server != v.ours.Server && !slices.Contains(found.Routes, v.via):
		return causeUnknownRoute, v.putMarker(ctx, v.disputeKey(), v.ours)
	}
	other, err := v.otherServer(ctx)
	if err != nil {
		return "", err
	}
	if other != "" {
		rival := v.ours
		rival.Server = other
		return causeTwoCopies, v.putMarker(ctx, v.disputeKey(), rival)
	}
	dispute, err := v.getMarker(ctx, v.disputeKey())
	if dispute == nil {
		return "", err
	}
	// After a failover, a new daemon may have looked before any of those with a known route.
	if v.takesOver() && dispute.Server == v.ours.Server {
		return "", v.Bucket.Delete(ctx, v.disputeKey())
	}
	return causeTwoCopies, nil
}

// otherServer returns the server that a pool is connected to, if that differs from this check's
// and both are alive. That happens when the DSN names two primaries, and the pool still uses the old one.
func (v *ownerCheck) otherServer(ctx context.Context) (server string, err error) {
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

func (v *ownerCheck) takesOver() bool { return v.found != nil && v.found.Server != v.ours.Server }

// updateMarker brings the marker up to date. Call it only if there is no objection.
func (v *ownerCheck) updateMarker(ctx context.Context, newToken bool) error {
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
	return v.writeMarker(ctx)
}

// Claim makes this database the one that deletes under its prefix, in place of the
// one that it is a copy of. The routes that led to that one are forgotten.
func (s *Store) Claim(ctx context.Context) error {
	if s.Bucket == nil {
		return errors.New("there is nothing to claim without --s3-bucket")
	}
	return s.withMarker(ctx, noTimeout, func(v *ownerCheck) error {
		if v.found == nil {
			s.Log.Warn("no database owned this prefix: if you meant to end a daemon's warning, give the --s3-prefix that it names",
				"prefix", s.Prefix)
		}
		if err := v.writeMarker(ctx); err != nil {
			return err
		}
		return s.Bucket.Delete(ctx, s.disputeKey())
	})
}
