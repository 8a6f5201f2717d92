package pack_test

import (
	"crypto/rand"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"pgjsonb-storaged/internal/pg"
	"pgjsonb-storaged/internal/zodb"
	"pgjsonb-storaged/pack"
	"pgjsonb-storaged/schema"
	"pgjsonb-storaged/storage"
)

func rowTrigger(when, body string) string {
	return fmt.Sprintf(`CREATE FUNCTION theirs() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN %s; END $$;
		CREATE TRIGGER theirs %s FOR EACH ROW EXECUTE FUNCTION theirs();`, body, when)
}

func TestPack_RefusesWhatAnAdditionWouldDamageAndGoesOnWithoutIt(t *testing.T) {
	t.Parallel()
	const (
		dropTrigger = `DROP FUNCTION theirs CASCADE`
		deleteLive  = "DELETE FROM object_state WHERE zoid = 2; RETURN NULL"
	)
	for name, c := range map[string]struct{ add, drop string }{
		"deletes a live object": {rowTrigger("AFTER DELETE ON object_state", deleteLive), dropTrigger},
		"does so from history":  {rowTrigger("AFTER DELETE ON object_history", deleteLive), dropTrigger},
		"does so from the log":  {rowTrigger("AFTER DELETE ON transaction_log", deleteLive), dropTrigger},
		"keeps garbage":         {rowTrigger("BEFORE DELETE ON object_state", "RETURN NULL"), dropTrigger},
		"keeps history":         {rowTrigger("BEFORE DELETE ON object_history", "RETURN NULL"), dropTrigger},
		"condemns more":         {rowTrigger("BEFORE INSERT ON pgjsonb_garbage", "NEW.pending = -1; RETURN NEW"), dropTrigger},
		"rule":                  {`CREATE RULE theirs AS ON DELETE TO object_history DO INSTEAD NOTHING`, `DROP RULE theirs ON object_history`},
		"child table":           {`CREATE TABLE theirs () INHERITS (object_state)`, `ALTER TABLE theirs NO INHERIT object_state`},
		"cascading key": {`ALTER TABLE object_state ADD parent bigint CONSTRAINT theirs REFERENCES object_state ON DELETE CASCADE;
			UPDATE object_state SET parent = 100 WHERE zoid = 2`, `ALTER TABLE object_state DROP parent`},
		"restricting key": {`CREATE TABLE notes (zoid bigint CONSTRAINT theirs REFERENCES object_state INITIALLY DEFERRED);
			INSERT INTO notes VALUES (100)`, `DELETE FROM notes`},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := newSite(t, schema.Preserving)
			s.db.Do(c.add)
			_, err := pack.Pack(t.Context(), s.db.DB, pack.Options{Before: time.Now()})
			require.ErrorContains(t, err, "theirs")
			require.EqualValues(t, len(live), s.db.Int(`SELECT count(*) FROM object_state WHERE zoid = ANY($1)`, pg.Zoids(live)))
			s.db.Do(c.drop)
			s.pack(pack.Options{})
			s.requireObjects(live)
		})
	}
}

func TestPack_WorksBesideHarmlessAdditions(t *testing.T) {
	t.Parallel()
	s := newSite(t, schema.Free)
	s.PutBlob(200, 0, make([]byte, 5<<20))
	s.db.Do(`CREATE TABLE audit (zoid bigint); CREATE TABLE notes (zoid bigint REFERENCES object_state ON DELETE CASCADE);
		INSERT INTO notes VALUES (1), (100);` + rowTrigger("BEFORE DELETE ON object_state", "INSERT INTO audit VALUES (OLD.zoid); RETURN OLD"))
	prune(t, s.db, time.Now())
	s.pack(pack.Options{})
	s.requireObjects(live)
	require.EqualValues(t, 4, s.db.Int(`SELECT count(*) FROM audit`))
	require.EqualValues(t, 1, s.db.Int(`SELECT sum(zoid)::bigint FROM notes`))
}

func TestPack_DropsPartitionsThatACascadingKeyLeadsTo(t *testing.T) {
	t.Parallel()
	s := newSite(t, schema.Free)
	s.db.Do(`CREATE TABLE notes AS SELECT zoid, superseded_by FROM object_history;
		ALTER TABLE notes ADD FOREIGN KEY (zoid, superseded_by) REFERENCES object_history ON DELETE CASCADE`)
	s.Put(300, 0, record("after the old partitions"))
	const deadSQL = `SELECT count(*) FROM pgjsonb_partition WHERE until_tid <= (SELECT max(tid) FROM transaction_log)`
	require.NotZero(t, s.db.Int(deadSQL+` AND relation IN (SELECT tableoid FROM object_history)`))
	s.pack(pack.Options{})
	require.Zero(t, s.db.Int(deadSQL))
	require.Zero(t, s.db.Int(`SELECT count(*) FROM notes`))
}

func TestHasRevisions_IsNotConfusedByUsersColumns(t *testing.T) {
	t.Parallel()
	s := newSite(t, schema.Preserving)
	s.db.Do(`ALTER TABLE object_state ADD written_by text, ADD wanted text; ALTER TABLE object_history ADD written_by text`)
	const keptSQL = `SELECT count(*) FROM transaction_log WHERE pgjsonb_has_revisions(tid, oids)`
	require.Equal(t, s.db.Int(`SELECT count(*) FROM transaction_log`), s.db.Int(keptSQL))
}

func TestPack_APolicyThatHidesRowsIsAnError(t *testing.T) {
	t.Parallel()
	s := newSite(t, schema.Preserving)
	role := "packer_" + strings.ToLower(rand.Text())
	s.db.Do(`CREATE ROLE ` + role + `; GRANT ALL ON ALL TABLES IN SCHEMA public TO ` + role + `;
		ALTER TABLE object_state ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY; CREATE POLICY theirs ON object_state USING (zoid <> 1)`)
	defer s.db.Do(`DROP OWNED BY ` + role + `; DROP ROLE ` + role)
	parameter := " role="
	if strings.Contains(s.db.DSN, "://") {
		parameter = "&role="
	}
	db, err := pg.Open(t.Context(), s.db.DSN+parameter+role)
	require.NoError(t, err)
	defer db.Close()

	_, err = pack.Pack(t.Context(), db, pack.Options{Before: time.Now()})
	require.ErrorContains(t, err, "row-level security")
	s.requireObjects(everything)
	reader, err := storage.Open(t.Context(), db, storage.Config{Mode: s.db.Mode, Log: s.db.Log()})
	require.NoError(t, err)
	_, err = reader.LoadBefore(t.Context(), 1, zodb.MaxTID, zodb.MaxTID-1)
	require.ErrorContains(t, err, "row-level security")

	s.db.Do(`ALTER ROLE ` + role + ` BYPASSRLS`)
	_, err = pack.Pack(t.Context(), db, pack.Options{Before: hoursAgo(6)})
	require.NoError(t, err)
}
