package transfer

import (
	"context"
	"fmt"

	"pgjsonb-storaged/internal/pg"
	"pgjsonb-storaged/internal/zodb"
)

// A revision may rightly be absent for one of these reasons:
//   - A later revision had replaced it by the pack tid.
//   - Pack has removed its object as garbage.
//   - Pack removed its object, and a later revision has created it again.
const droppedSQL = `
SELECT ARRAY(
    SELECT wanted FROM unnest($2::bigint[]) AS wanted, pgjsonb_database d
    WHERE coalesce((SELECT tid FROM object_state WHERE zoid = wanted AND tid <= d.pack_tid),
                   (SELECT tid FROM object_history WHERE zoid = wanted AND superseded_by > d.pack_tid ORDER BY superseded_by LIMIT 1)
          ) BETWEEN $1::bigint + 1 AND d.pack_tid
       OR $1 <= d.pack_tid AND (
              (SELECT (removed >> (wanted & 63)::int) & 1 = 1 FROM pgjsonb_garbage WHERE word = wanted >> 6)
           OR (SELECT creates_object AND tid > $1 FROM object_state WHERE zoid = wanted)
           OR (SELECT creates_object AND tid > $1 FROM object_history WHERE zoid = wanted ORDER BY superseded_by LIMIT 1)))`

// dropped tells which of a transaction's revisions the database need not hold any more.
func dropped(ctx context.Context, db *pg.DB, tid zodb.TID, oids []zodb.OID) (map[zodb.OID]bool, error) {
	var zoids []int64
	if err := db.QueryRow(ctx, droppedSQL, int64(tid), pg.Zoids(oids)).Scan(&zoids); err != nil {
		return nil, fmt.Errorf("look for what was pruned of %s: %w", tid, err)
	}
	gone := map[zodb.OID]bool{}
	for _, oid := range pg.OIDs(zoids) {
		gone[oid] = true
	}
	return gone, nil
}
