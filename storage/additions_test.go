package storage_test

import (
	"bytes"
	"context"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/require"

	"pgjsonb-storaged/internal/pg"
	"pgjsonb-storaged/internal/zodb"
	"pgjsonb-storaged/schema"
	"pgjsonb-storaged/storage"
	"pgjsonb-storaged/tests/pgtest/storagetest"
)

// trigger returns the statements that make a trigger, and its function, both named theirs.
func trigger(when, body string) string {
	kind := "TRIGGER"
	if strings.Contains(when, "DEFERRED") {
		kind = "CONSTRAINT TRIGGER"
	}
	return fmt.Sprintf(`CREATE FUNCTION theirs() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN %s; END $$;
		CREATE %s theirs %s EXECUTE FUNCTION theirs();`, body, kind, when)
}

// An extended is a database with the objects 1 and 2, to which a user adds something.
type extended struct {
	*storagetest.Storage
	t      *testing.T
	db     *storagetest.Database
	serial zodb.TID // of object 1
}

func newExtended(t *testing.T) *extended {
	e := &extended{t: t, db: storagetest.New(t, schema.Preserving)}
	e.Storage = e.db.Open()
	e.serial = e.Put(1, 0, record("old"))
	e.Put(2, 0, record("bystander"))
	e.db.Do(`CREATE TABLE notes (zoid bigint PRIMARY KEY); ALTER TABLE object_state ADD mine bigint`)
	return e
}

// change rewrites object 1 and creates 3. Shapes other than "small" add to that.
func (e *extended) change(shape string) *storage.Transaction {
	txn := e.Transaction()
	require.NoError(e.t, txn.Store(1, e.serial, record("new")))
	require.NoError(e.t, txn.Store(3, 0, record("created")))
	switch shape {
	case "blobs":
		e.AddBlob(txn, 4, 0, []byte("in its row"))
		e.AddBlob(txn, 5, 0, bytes.Repeat([]byte("chunk"), 1<<20))
	case "large":
		for oid := range zodb.OID(3) {
			require.NoError(e.t, txn.Store(6+oid, 0, record(strings.Repeat("x", 2<<20))))
		}
	}
	return txn
}

func (e *extended) contents() (all string) {
	const sql = `SELECT concat((SELECT array_agg(s ORDER BY zoid) FROM object_state s), (SELECT array_agg(h) FROM object_history h),
		(SELECT array_agg(l ORDER BY tid) FROM transaction_log l), (SELECT array_agg(b) FROM blob_state b))`
	require.NoError(e.t, e.db.QueryRow(e.t.Context(), sql).Scan(&all))
	return all
}

func TestVote_RefusesWhatAnAdditionWouldDamage(t *testing.T) {
	t.Parallel()
	const (
		beforeState = "BEFORE INSERT ON object_state FOR EACH ROW"
		afterLog    = "AFTER INSERT ON transaction_log FOR EACH ROW"
		deferred    = "AFTER INSERT ON transaction_log INITIALLY DEFERRED FOR EACH ROW"
		dropThree   = "IF NEW.zoid = 3 THEN RETURN NULL; END IF; RETURN NEW"
	)
	for name, c := range map[string]struct{ shape, sql string }{
		"drops a row":              {"small", trigger(beforeState, dropThree)},
		"has a name like ours":     {"small", trigger(beforeState, dropThree) + `ALTER TRIGGER theirs ON object_state RENAME TO pgjsonb_theirs`},
		"drops an early row":       {"large", trigger(beforeState, dropThree)},
		"alters a state":           {"small", trigger(beforeState, "NEW.state = '[]'; RETURN NEW")},
		"keeps the old row":        {"small", trigger("BEFORE UPDATE ON object_state FOR EACH ROW", "RETURN OLD")},
		"drops history":            {"small", trigger("BEFORE INSERT ON object_history FOR EACH ROW", "RETURN NULL")},
		"alters history":           {"small", trigger("BEFORE INSERT ON object_history FOR EACH ROW", "NEW.refs = NULL; RETURN NEW")},
		"drops a partition's row":  {"small", trigger("BEFORE INSERT ON PARTITION FOR EACH ROW", "RETURN NULL")},
		"alters a partition's row": {"small", trigger("BEFORE INSERT ON PARTITION FOR EACH ROW", "NEW.tid = 1; RETURN NEW")},
		"drops the log row":        {"small", trigger("BEFORE INSERT ON transaction_log FOR EACH ROW", "RETURN NULL")},
		"alters the log row":       {"small", trigger("BEFORE INSERT ON transaction_log FOR EACH ROW", "NEW.oids = '{}'; RETURN NEW")},
		"deletes a bystander":      {"small", trigger(afterLog, "DELETE FROM object_state WHERE zoid = 2; RETURN NULL")},
		"alters a bystander":       {"small", trigger(afterLog, "UPDATE object_state SET state = '1' WHERE zoid = 2; RETURN NULL")},
		"alters it beforehand":     {"small", trigger(beforeState, "UPDATE object_state SET state = '1' WHERE zoid = 2; RETURN NEW")},
		"alters it first of all":   {"small", trigger("BEFORE INSERT ON transaction_log", "UPDATE object_state SET state = '1' WHERE zoid = 2; RETURN NULL")},
		"alters it at the end":     {"small", trigger(deferred, "UPDATE object_state SET state = '1' WHERE zoid = 2; RETURN NULL")},
		"fails at the end":         {"small", trigger(deferred, "RAISE check_violation")},
		"drops a blob":             {"blobs", trigger("BEFORE INSERT ON blob_state FOR EACH ROW", "RETURN NULL")},
		"alters a blob":            {"blobs", trigger("BEFORE INSERT ON blob_state FOR EACH ROW", "NEW.data = upper(encode(NEW.data, 'escape')); RETURN NEW")},
		"alters a chunk":           {"blobs", trigger("BEFORE INSERT ON pgjsonb_blob_chunk FOR EACH ROW", "NEW.data = set_byte(NEW.data, 0, 0); RETURN NEW")},
		"deletes after a blob":     {"blobs", trigger("AFTER INSERT ON blob_state FOR EACH ROW", "DELETE FROM object_state WHERE zoid = 2; RETURN NULL")},
		"rule on blobs":            {"blobs", `CREATE RULE theirs AS ON INSERT TO blob_state DO INSTEAD NOTHING`},
		"check":                    {"small", `ALTER TABLE object_state ADD CONSTRAINT theirs CHECK (zoid <> 3)`},
		"check on history":         {"small", `ALTER TABLE object_history ADD CONSTRAINT theirs CHECK (zoid <> 1)`},
		"deferred unique":          {"small", `ALTER TABLE object_state ALTER mine SET DEFAULT 2, ADD CONSTRAINT theirs UNIQUE (mine) INITIALLY DEFERRED; UPDATE object_state SET mine = zoid`},
		"deferred key from ours":   {"small", `ALTER TABLE object_state ADD CONSTRAINT theirs FOREIGN KEY (zoid) REFERENCES notes INITIALLY DEFERRED NOT VALID`},
		"deferred key to ours": {"small", `CREATE UNIQUE INDEX ON object_state (zoid, tid); CREATE TABLE seen AS SELECT zoid, tid FROM object_state;
			ALTER TABLE seen ADD CONSTRAINT theirs FOREIGN KEY (zoid, tid) REFERENCES object_state (zoid, tid) INITIALLY DEFERRED`},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			e := newExtended(t)
			var partition string
			require.NoError(t, e.db.QueryRow(t.Context(), `SELECT name FROM pgjsonb_partition ORDER BY from_tid DESC`).Scan(&partition))
			e.db.Do(strings.ReplaceAll(c.sql, "PARTITION", partition))
			before := e.contents()
			txn := e.change(c.shape)
			_, err := txn.Vote(t.Context())
			require.ErrorContains(t, err, "theirs")
			require.False(t, txn.HoldsLock())
			require.Equal(t, before, e.contents())
		})
	}
}

func TestVote_NamesWhatPostgreSQLRefuses(t *testing.T) {
	t.Parallel()
	for cause, sql := range map[string]string{
		"rules":             `CREATE RULE theirs AS ON INSERT TO object_state DO INSTEAD NOTHING`,
		"DO ALSO rules":     `CREATE RULE theirs AS ON INSERT TO transaction_log DO ALSO DELETE FROM notes`,
		"inherits":          `CREATE TABLE archive () INHERITS (object_state); INSERT INTO archive SELECT * FROM object_state`,
		"publication WHERE": `CREATE PUBLICATION theirs FOR TABLE object_state WHERE (class_name = 'Document')`,
		"replica identity":  `CREATE PUBLICATION theirs FOR TABLE object_state; ALTER TABLE object_state REPLICA IDENTITY NOTHING`,
	} {
		e := newExtended(t)
		e.db.Do(sql)
		_, err := e.change("small").Vote(t.Context())
		require.ErrorContains(t, err, cause)
	}
}

func TestVote_RefusesToRestOnAnObjectWithTwoRows(t *testing.T) {
	t.Parallel()
	for name, size := range map[string]int{"optimistic": 1, "step by step": 5 << 20} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			db := storagetest.New(t, schema.Free)
			s := db.Open()
			serial := s.Put(1, 0, record("read"))
			db.Do(`CREATE TABLE archive () INHERITS (object_state); INSERT INTO archive SELECT * FROM object_state`)
			txn := s.Transaction()
			require.NoError(t, txn.CheckCurrent(1, serial))
			require.NoError(t, txn.Store(2, 0, record(strings.Repeat("x", size))))
			_, err := txn.Vote(t.Context())
			require.ErrorContains(t, err, "an object has two rows")
			db.Do(`DROP TABLE archive`)
		})
	}
}

func TestVote_HarmlessAdditionsGoOnWorking(t *testing.T) {
	t.Parallel()
	auditAll := `CREATE TABLE audit (name text);` + trigger("AFTER INSERT ON pgjsonb_blob_chunk FOR EACH ROW", "INSERT INTO audit VALUES (TG_TABLE_NAME); RETURN NULL")
	for _, table := range []string{"object_state", "object_history", "transaction_log", "blob_state", "pgjsonb_blob_content", "pgjsonb_oid"} {
		auditAll += `CREATE TRIGGER theirs AFTER INSERT OR UPDATE ON ` + table + ` FOR EACH ROW EXECUTE FUNCTION theirs();`
	}
	const filledSQL = `SELECT count(*) FROM object_state WHERE mine = tid AND zoid < 4`
	for name, c := range map[string]struct{ sql, twoSQL string }{
		"audit":       {auditAll, `SELECT count(*) FROM audit WHERE name = 'transaction_log'`},
		"fill before": {trigger("BEFORE INSERT OR UPDATE ON object_state FOR EACH ROW", "NEW.mine = NEW.tid; RETURN NEW"), filledSQL},
		"fill after": {trigger("AFTER INSERT OR UPDATE OF tid ON object_state FOR EACH ROW",
			"UPDATE object_state SET mine = tid WHERE zoid = NEW.zoid; RETURN NULL"), filledSQL},
		"keys and a publication": {`ALTER TABLE object_state ADD FOREIGN KEY (tid) REFERENCES transaction_log INITIALLY DEFERRED,
			ADD twice bigint GENERATED ALWAYS AS (zoid * 2) STORED; ALTER TABLE notes ADD FOREIGN KEY (zoid) REFERENCES object_state;
			CREATE PUBLICATION theirs FOR ALL TABLES`, `SELECT twice FROM object_state WHERE zoid = 1`},
	} {
		for _, shape := range []string{"small", "blobs", "large"} {
			t.Run(name+"/"+shape, func(t *testing.T) {
				t.Parallel()
				e := newExtended(t)
				e.db.Do(c.sql)
				tid := e.Commit(e.change(shape))
				require.Equal(t, record("new"), e.db.Open().Current(1))
				undo := e.Transaction()
				require.NoError(t, undo.Undo(tid))
				tid = e.Commit(undo)
				require.Equal(t, record("old"), e.db.Open().Current(1))
				require.EqualValues(t, 2, e.db.Int(c.twoSQL))
				redo := e.Transaction() // which shares the blobs
				require.NoError(t, redo.Undo(tid))
				e.Commit(redo)
			})
		}
	}
}

func TestNewOIDs_RefusesACounterThatATriggerHoldsBack(t *testing.T) {
	t.Parallel()
	e := newExtended(t)
	e.db.Do(trigger("BEFORE UPDATE ON pgjsonb_oid FOR EACH ROW", "RETURN OLD"))
	_, err := e.NewOIDs(t.Context(), 1)
	require.ErrorContains(t, err, "trigger or rule on pgjsonb_oid")
}

func TestNewOIDs_StayAboveObjectsThatWereRestoredWithoutTheCounter(t *testing.T) {
	t.Parallel()
	e := newExtended(t)
	e.db.Do(`UPDATE pgjsonb_oid SET last_oid = 0`)
	oids, err := e.db.Open().NewOIDs(t.Context(), 1)
	require.NoError(t, err)
	require.Equal(t, []zodb.OID{3}, oids)
}

func TestVote_KeepsAPartitionThatWasDetachedByHand(t *testing.T) {
	t.Parallel()
	e := newExtended(t)
	e.serial = e.Put(1, e.serial, record("second"))
	var partition string
	require.NoError(t, e.db.QueryRow(t.Context(), `SELECT tableoid::regclass::text FROM object_history`).Scan(&partition))
	e.db.Do(`ALTER TABLE object_history DETACH PARTITION ` + partition)
	_, err := e.change("small").Vote(t.Context())
	require.ErrorContains(t, err, "is detached")

	_, mend, _ := strings.Cut(err.Error(), "run: ")
	e.db.Do(mend)
	e.Commit(e.change("small"))
	require.EqualValues(t, 2, e.db.Int(`SELECT count(*) FROM object_history`))
}

func TestMove_RefusesATriggerThatCouldChangeTheBytes(t *testing.T) {
	t.Parallel()
	e := newExtended(t)
	e.db.Do(trigger("BEFORE UPDATE ON blob_state FOR EACH ROW", "NEW.data = ''; RETURN NEW"))
	require.ErrorContains(t, e.Blobs.Move(t.Context(), nil), "trigger theirs on blob_state")
}

// A sequence counts the attempts, since it is not rolled back.
func TestVote_WritesOnceWhereNothingNeedsAnInspection(t *testing.T) {
	t.Parallel()
	e := newExtended(t)
	e.db.Do(`ALTER TABLE transaction_log ADD n bigint; CREATE SEQUENCE attempts; ALTER TABLE transaction_log ALTER n SET DEFAULT nextval('attempts');
		ALTER TABLE notes ADD FOREIGN KEY (zoid) REFERENCES object_state ON DELETE CASCADE`)
	e.serial = e.Commit(e.change("blobs"))
	e.Put(1, e.serial, record("newer"))
	e.db.Do(`ALTER TABLE object_state ADD CHECK (zoid <> 9); ALTER TABLE object_state ALTER mine SET DEFAULT nextval('attempts')`)
	txn := e.Transaction()
	require.NoError(t, txn.Store(9, 0, record("refused, and not for want of a partition")))
	_, err := txn.Vote(t.Context())
	require.Equal(t, pg.CheckViolation, pg.Code(err))
	require.EqualValues(t, 3, e.db.Int(`SELECT last_value FROM attempts`))
}

// session returns a person's connection, on which it has run sql.
func (e *extended) session(sql string) *pgx.Conn {
	conn, err := pgx.Connect(e.t.Context(), e.db.DSN)
	require.NoError(e.t, err)
	e.t.Cleanup(func() { pg.Close(conn) })
	_, err = conn.Exec(e.t.Context(), sql)
	require.NoError(e.t, err)
	return conn
}

func (e *extended) awaitWaiters(n int64) {
	const sql = `SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'`
	require.Eventually(e.t, func() bool { return e.db.Int(sql) == n }, time.Minute, time.Millisecond)
}

func inBackground(work func() error) <-chan error {
	done := make(chan error, 1)
	go func() { done <- work() }()
	return done
}

func voteAndFinish(ctx context.Context, txn *storage.Transaction) error {
	if _, err := txn.Vote(ctx); err != nil {
		return err
	}
	_, err := txn.Finish(ctx)
	return err
}

func TestVote_IsRepeatedAfterADeadlock(t *testing.T) {
	t.Parallel()
	e := newExtended(t)
	// The vote waits for the gate while it holds object 1. Its own check then finds the deadlock.
	e.db.Do(trigger("AFTER INSERT ON transaction_log FOR EACH ROW",
		"PERFORM pg_advisory_xact_lock_shared(7); UPDATE object_state SET mine = 0 WHERE zoid = 2; RETURN NULL"))
	gate := e.session(`SELECT pg_advisory_lock(7)`)
	user := e.session(`SET deadlock_timeout = '1h'; BEGIN; UPDATE object_state SET mine = 1 WHERE zoid = 2`)
	txn := e.change("small")
	committed := inBackground(func() error { return voteAndFinish(t.Context(), txn) })
	e.awaitWaiters(1)
	updated := inBackground(func() error {
		_, err := user.Exec(t.Context(), `UPDATE object_state SET mine = 1 WHERE zoid = 1; COMMIT`)
		return err
	})
	e.awaitWaiters(2)
	pg.Close(gate)
	require.NoError(t, <-updated)
	require.NoError(t, <-committed)
	require.Equal(t, record("new"), e.db.Open().Current(1))
}

func TestVote_GivesWayToAnAlterTableThatHoldsUpTheFeed(t *testing.T) {
	t.Parallel()
	e := newExtended(t)
	e.db.Open().Put(9, 0, record("another daemon's, which the vote must read from the log"))
	user := e.session(`BEGIN; UPDATE object_state SET mine = 1 WHERE zoid = 1`)
	txn := e.change("small")
	committed := inBackground(func() error { return voteAndFinish(t.Context(), txn) })
	e.awaitWaiters(1)
	admin := e.session(`SELECT`)
	altered := inBackground(func() error {
		_, err := admin.Exec(t.Context(), `ALTER TABLE transaction_log ADD theirs text`)
		return err
	})
	e.awaitWaiters(2)
	pg.Close(user)
	require.NoError(t, <-altered)
	require.NoError(t, <-committed)
}
