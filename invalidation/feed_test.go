package invalidation_test

import (
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"pgjsonb-storaged/internal/zodb"
	"pgjsonb-storaged/invalidation"
	"pgjsonb-storaged/schema"
	"pgjsonb-storaged/tests/pgtest/storagetest"
)

// appendSQL adds commits $1 to $2 with no NOTIFY. Each changes the object with its tid's number.
const appendSQL = `
INSERT INTO transaction_log (tid, prev_tid, oids, username, description, extension, status, total_size)
SELECT n, CASE WHEN n = $1 THEN (SELECT coalesce(max(tid), 0) FROM transaction_log) ELSE n - 1 END, ARRAY[n], '', '', '', 32, 0
FROM generate_series($1::bigint, $2::bigint) AS n`

func everything(zodb.TID) bool { return true }

func subscribe(feed *invalidation.Feed) (*invalidation.Subscription, chan error) {
	ended := make(chan error, 1)
	subscription, _ := feed.Subscribe(func(cause error) { ended <- cause })
	return subscription, ended
}

func TestFeed_MergesOwnAndOthersCommitsInOrder(t *testing.T) {
	t.Parallel()
	db := storagetest.New(t, schema.Free)
	here, there := db.Open().Start(), db.Open()
	subscription, _ := subscribe(here.Feed())
	var want, got []invalidation.Commit
	for oid, prev := zodb.OID(0), zodb.TID(0); oid < 60; oid++ {
		tid := []*storagetest.Storage{here, here, there}[oid%3].Put(oid, 0, storagetest.Record("x"))
		want, prev = append(want, invalidation.Commit{TID: tid, Prev: prev, OIDs: []zodb.OID{oid}}), tid
	}
	for len(got) < len(want) {
		<-subscription.Wake()
		commits, err := subscription.TakeWhile(everything)
		require.NoError(t, err)
		for _, commit := range commits {
			got = append(got, *commit)
		}
	}
	require.Equal(t, want, got)
}

func TestFeed_PollsForCommitsThatNobodyAnnounced(t *testing.T) {
	t.Parallel()
	db := storagetest.New(t, schema.Free)
	feed := db.Open().Start().Feed()
	subscription, _ := subscribe(feed)
	require.Eventually(t, func() bool {
		return db.Int(`SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() AND query LIKE 'LISTEN%'`) == 1
	}, time.Minute, time.Millisecond)
	db.Do(appendSQL, 1, 1000)

	require.Eventually(t, func() bool { return feed.Last() == 1000 }, time.Minute, time.Millisecond)
	commits, err := subscription.TakeWhile(everything)
	require.NoError(t, err)
	require.Len(t, commits, 1000)
}

func TestFeed_ClosesSubscribersWhenTheLogDiverges(t *testing.T) {
	t.Parallel()
	for name, damage := range map[string]func(*storagetest.Database){
		"restored": func(db *storagetest.Database) { db.Do(`DELETE FROM transaction_log WHERE tid > 3`) },
		"restored and moved on": func(db *storagetest.Database) {
			db.Do(`DELETE FROM transaction_log WHERE tid > 3`)
			db.Do(appendSQL, 10, 12)
		},
		"pruned past the cursor": func(db *storagetest.Database) {
			db.Do(appendSQL, 6, 9)
			db.Do(`DELETE FROM transaction_log WHERE tid = 7`)
			db.Do(`UPDATE pgjsonb_database SET pack_tid = 8`)
		},
		"emptied and filled again": func(db *storagetest.Database) { db.Do(`UPDATE pgjsonb_database SET epoch = 1`) },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			db := storagetest.New(t, schema.Free)
			db.Do(appendSQL, 1, 5)
			feed := db.Open().Feed()
			subscription, ended := subscribe(feed)
			damage(db)

			require.NoError(t, feed.Sync(t.Context()))
			require.Len(t, ended, 1)
			commits, err := subscription.TakeWhile(everything)
			require.ErrorIs(t, err, invalidation.ErrDiverged)
			require.Empty(t, commits)
			require.EqualValues(t, db.Int(`SELECT max(tid) FROM transaction_log`), feed.Last())
		})
	}
}

func TestFeed_ClosesASlowSubscriberAlone(t *testing.T) {
	t.Parallel()
	feed := storagetest.New(t, schema.Free).Open().Feed()
	_, slowEnded := subscribe(feed)
	quick, _ := subscribe(feed)
	oids := make([]zodb.OID, 1<<20)
	for tid := range zodb.TID(6) {
		require.NoError(t, feed.Publish(t.Context(), &invalidation.Commit{TID: tid + 1, Prev: tid, OIDs: oids}))
		commits, err := quick.TakeWhile(everything)
		require.NoError(t, err)
		require.Len(t, commits, 1)
	}
	require.Len(t, slowEnded, 1)
	require.ErrorIs(t, <-slowEnded, invalidation.ErrTooSlow)
}

func TestChanged_VouchesOnlyForAnUnbrokenLog(t *testing.T) {
	t.Parallel()
	db := storagetest.New(t, schema.Free)
	db.Do(appendSQL, 1, 5)
	db.Do(appendSQL, 10, 700)
	db.Do(`DELETE FROM transaction_log WHERE tid = 2`)
	db.Do(`UPDATE pgjsonb_database SET pack_tid = 2`)
	feed := db.Open().Feed()
	for name, c := range map[string]struct {
		after, through zodb.TID
		oids           int
		complete       bool
	}{
		"nothing":              {700, 700, 0, true},
		"several pages":        {4, 600, 592, true},
		"from a pruned commit": {2, 5, 3, true},
		"over a pruned commit": {1, 5, 0, false},
		"a lost timeline":      {7, 700, 0, false},
		"the future":           {701, 700, 0, false},
	} {
		oids, complete, err := feed.Changed(t.Context(), c.after, c.through)
		require.NoError(t, err, name)
		require.Equal(t, c.complete, complete, name)
		require.Len(t, oids, c.oids, name)
	}
}
