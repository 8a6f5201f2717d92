package invalidation

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"pgjsonb-storaged/internal/pg"
	"pgjsonb-storaged/internal/zodb"
)

// Past either of these, a client does better to empty its cache than to verify it.
const (
	maxChangedOIDs    = 1 << 20
	maxChangedCommits = 1 << 20
)

// One statement, so that the log's end and its rows come from one snapshot.
const pageSQL = `
SELECT d.epoch, d.pack_tid, (SELECT finished_at FROM pgjsonb_pack), (SELECT coalesce(max(tid), 0) FROM transaction_log),
       coalesce(l.tid, 0), coalesce(l.prev_tid, 0), l.oids
FROM pgjsonb_database d
LEFT JOIN (SELECT tid, prev_tid, oids FROM transaction_log WHERE tid > $1 ORDER BY tid LIMIT 256) l ON true
ORDER BY l.tid`

// A page is the next few commits after some tid, and where the log ends.
type page struct {
	epoch    int64
	pruned   zodb.TID
	packedAt time.Time
	last     zodb.TID
	commits  []*Commit
}

func readPage(ctx context.Context, q pg.Querier, after zodb.TID) (page, error) {
	rows, err := q.Query(ctx, pageSQL, int64(after))
	if err != nil {
		return page{}, err
	}
	defer rows.Close()
	var p page
	for rows.Next() {
		var (
			commit Commit
			zoids  []int64
		)
		if err := rows.Scan(&p.epoch, &p.pruned, &p.packedAt, &p.last, &commit.TID, &commit.Prev, &zoids); err != nil {
			return page{}, err
		}
		if commit.TID != 0 {
			commit.OIDs = pg.OIDs(zoids)
			p.commits = append(p.commits, &commit)
		}
	}
	return p, rows.Err()
}

// Changed returns the objects written after one commit, up to and including
// another. It reports false unless the log holds every commit between the two:
// the first may belong to a timeline that a restore lost, and later ones may
// have been pruned.
func (f *Feed) Changed(ctx context.Context, after, through zodb.TID) ([]zodb.OID, bool, error) {
	changed := map[zodb.OID]struct{}{}
	for commits := 0; after < through; {
		var p page
		err := f.db.Retry(ctx, func() (err error) {
			p, err = readPage(ctx, f.db, after)
			return err
		})
		if err != nil {
			return nil, false, fmt.Errorf("read the commits after %s: %w", after, err)
		}
		commits += len(p.commits)
		if len(p.commits) == 0 || commits > maxChangedCommits {
			return nil, false, nil
		}
		for _, commit := range p.commits {
			if after == through {
				break
			}
			if commit.Prev != after || len(changed) > maxChangedOIDs {
				return nil, false, nil
			}
			for _, oid := range commit.OIDs {
				changed[oid] = struct{}{}
			}
			after = commit.TID
		}
	}
	return slices.Collect(maps.Keys(changed)), after == through, nil
}
