package server

import (
	"time"

	"pgjsonb-storaged/internal/zodb"
)

// A restore or a failover can take away commits that a client has seen. Its open transactions
// then hold objects from those commits, and would load the rest from a database that never had
// them. So loads at such a snapshot find nothing, and ZODB raises ReadConflictError.
//
// That lasts only so long, because a historical connection may name the same moment on purpose.
const lostSnapshotsRefusedFor = 10 * time.Minute

// lostTIDs are the tids after the last commit that a client shares with the database, up to
// the last that the client has seen.
type lostTIDs struct {
	after, through zodb.TID
	noticed        time.Time
}

// noteLostCommits is for a client whose cache, as of a tid, could not be verified.
func (s *session) noteLostCommits(seen zodb.TID) error {
	if seen >= zodb.MaxTID { // no commit can have had it, and loads use such tids to ask for the newest revision
		return nil
	}
	shared, err := s.storage.LastKnownCommit(s.ctx, seen)
	if err == nil && shared < seen {
		s.lost.Store(&lostTIDs{after: shared, through: seen, noticed: time.Now()})
	}
	return err
}

// isLost reports whether a load before a tid would read at a commit that the database has lost.
func (s *session) isLost(before zodb.TID) (bool, error) {
	lost, snapshot := s.lost.Load(), before-1
	if lost == nil || snapshot <= lost.after || snapshot > lost.through || time.Since(lost.noticed) > lostSnapshotsRefusedFor {
		return false, nil
	}
	known, err := s.storage.LastKnownCommit(s.ctx, snapshot) // a later commit may have got a tid in that range
	return known < snapshot, err
}
