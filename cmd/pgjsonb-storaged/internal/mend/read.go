// Package mend reads and changes single objects for an operator, with no Python and no
// application classes. A change is a transaction like a client's. Unless it is forced,
// it is refused if it would leave a dangling reference or lose a part of the record.
package mend

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"

	"pgjsonb-storaged/cmd/pgjsonb-storaged/internal/query"
	"pgjsonb-storaged/internal/pg"
	"pgjsonb-storaged/internal/zodb"
	"pgjsonb-storaged/schema"
)

// Objects reads and changes the objects of one database, on a connection of its own.
type Objects struct {
	conn *pgx.Conn
	past *schema.PastView // nil for the present
}

// Open returns objects that the caller must Close.
func Open(ctx context.Context, db *pg.DB) (*Objects, error) {
	conn, err := db.Connect(ctx)
	return &Objects{conn: conn}, err
}

// GoBack makes Find, Get, Items and OfClass read the database as it was at a moment, from now on.
// The caller must keep that moment from being pruned, and must change no object.
func (o *Objects) GoBack(ctx context.Context, at zodb.TID) error {
	tx, err := o.conn.Begin(ctx) // Close rolls it back
	if err != nil {
		return err
	}
	o.past, err = schema.OpenPastView(ctx, tx, at)
	return err
}

// atMoment adapts a statement to the moment that is being read.
func (o *Objects) atMoment(sql string) string {
	if o.past == nil {
		return sql
	}
	return o.past.Rewrite(sql)
}

// Close ends the connection.
func (o *Objects) Close() { pg.Close(o.conn) }

var bareHex = regexp.MustCompile(`^0[0-9a-fA-F]{15}$`)

// ParseID reads an oid or a tid: in decimal as in SQL, or in hexadecimal as in ZODB's
// messages and in a reference.
func ParseID(text string) (uint64, error) {
	text = strings.ToLower(strings.TrimSpace(text))
	if digits, hex := strings.CutPrefix(text, "0x"); hex || bareHex.MatchString(text) {
		if id, err := strconv.ParseUint(digits, 16, 64); err == nil {
			return id, nil
		}
	} else if id, err := strconv.ParseInt(text, 10, 64); err == nil {
		return uint64(id), nil
	}
	return 0, fmt.Errorf("%q is no id, such as 42 or 0x2a", text)
}

const traverseSQL = `SELECT zodb.traverse($1)`

// Find reads an oid, or follows a path that begins with a slash.
func (o *Objects) Find(ctx context.Context, target string) (zodb.OID, error) {
	if !strings.HasPrefix(target, "/") {
		id, err := ParseID(target)
		if err != nil {
			return 0, fmt.Errorf("%w; a path begins with a slash", err)
		}
		return zodb.OID(id), nil
	}
	var zoid *int64
	if err := o.conn.QueryRow(ctx, o.atMoment(traverseSQL), target).Scan(&zoid); err != nil {
		return 0, fmt.Errorf("follow %q: %w", target, err)
	}
	if zoid == nil {
		return 0, fmt.Errorf("there is no object at %q", target)
	}
	return zodb.OID(*zoid), nil
}

// An Object is a revision, with the part of its state that was asked for.
type Object struct {
	TID   zodb.TID
	Class string
	Value []byte // JSON
}

const (
	getSQL = `
SELECT tid, class_mod || '.' || class_name, state #> $2::text[], deleted, state IS NULL FROM object_state WHERE zoid = $1`
	getRevisionSQL = `
SELECT tid, class_mod || '.' || class_name, state #> $2::text[], deleted, state IS NULL FROM zodb.revisions WHERE zoid = $1 AND tid = $3`
)

// Get returns a revision, or with a zero tid the current one.
func (o *Objects) Get(ctx context.Context, oid zodb.OID, tid zodb.TID, path query.Path) (found Object, err error) {
	var deleted, opaque bool
	sql, args := o.atMoment(getSQL), []any{int64(oid), []string(path)}
	if tid != 0 {
		sql, args = getRevisionSQL, append(args, int64(tid))
	}
	err = o.conn.QueryRow(ctx, sql, args...).Scan(&found.TID, &found.Class, &found.Value, &deleted, &opaque)
	switch {
	case errors.Is(err, pgx.ErrNoRows) && tid != 0:
		err = fmt.Errorf("object %s has no revision %s: see `object history`", oid, tid)
	case errors.Is(err, pgx.ErrNoRows):
		err = fmt.Errorf("there is no object %s", oid)
	case err != nil:
	case deleted:
		err = fmt.Errorf("object %s was deleted by %s", oid, found.TID)
	case opaque:
		err = fmt.Errorf("the record of %s is opaque: it is encrypted, damaged or past the codec's limits", oid)
	case found.Value == nil:
		err = fmt.Errorf("the state of %s has nothing at %q", oid, strings.Join(path, "/"))
	}
	return found, err
}

// An Entry is one line of a list. Key is the cursor for the next page.
type Entry struct {
	Key   string
	Zoid  *int64 // nil for an item that is no persistent object
	TID   zodb.TID
	Class string
	Size  int64
	Value []byte // of an item that is no persistent object
}

const (
	itemsSQL = `
SELECT i.key, i.zoid, coalesce(s.tid, 0), coalesce(s.class_mod || '.' || s.class_name, ''), coalesce(s.state_size, 0),
       CASE WHEN i.zoid IS NULL THEN i.value END
FROM (SELECT * FROM zodb.items($1) WHERE $2::text IS NULL OR key > $2 COLLATE "C" ORDER BY key COLLATE "C" LIMIT $3) AS i
LEFT JOIN object_state s ON s.zoid = i.zoid ORDER BY i.key COLLATE "C"`
	ofClassSQL = `
SELECT zoid::text, zoid, tid, class_mod || '.' || class_name, state_size, NULL::jsonb FROM object_state s
WHERE NOT deleted AND ($1 = '' OR class_mod = $1) AND ($2 = '' OR class_name = $2) AND ($3::bigint IS NULL OR zoid > $3)
ORDER BY s.zoid LIMIT $4`
	historySQL = `
SELECT tid, committed_at, coalesce(username, ''), coalesce(description, ''), state_size, deleted
FROM zodb.revisions WHERE zoid = $1 AND tid < $2 ORDER BY tid DESC LIMIT $3`
)

func collect[T any](ctx context.Context, o *Objects, sql string, args ...any) ([]T, error) {
	rows, _ := o.conn.Query(ctx, sql, args...) // the rows report the error
	return pgx.CollectRows(rows, pgx.RowToStructByPos[T])
}

// Items returns a container's items, in the order of their keys as text.
func (o *Objects) Items(ctx context.Context, oid zodb.OID, after *string, limit int) ([]Entry, error) {
	if _, err := o.Get(ctx, oid, 0, query.Path{}); err != nil {
		return nil, err
	}
	return collect[Entry](ctx, o, o.atMoment(itemsSQL), int64(oid), after, limit)
}

// OfClass returns the objects of a class, in the order of their zoids.
func (o *Objects) OfClass(ctx context.Context, class query.Class, after *string, limit int) ([]Entry, error) {
	var zoid *int64
	if after != nil {
		id, err := ParseID(*after)
		if err != nil {
			return nil, err
		}
		zoid = new(int64(id))
	}
	return collect[Entry](ctx, o, o.atMoment(ofClassSQL), class.Module, class.Name, zoid, limit)
}

// A Referrer is an object that refers to another.
type Referrer struct {
	Zoid  int64
	Class string
}

const referrersSQL = `SELECT zoid, class_mod || '.' || class_name FROM zodb.referrers($1) ORDER BY zoid + 0 LIMIT $2`

// Referrers returns the current objects that refer to one.
func (o *Objects) Referrers(ctx context.Context, oid zodb.OID, limit int) ([]Referrer, error) {
	return collect[Referrer](ctx, o, referrersSQL, int64(oid), limit)
}

// A Revision is one line of an object's history.
type Revision struct {
	TID               zodb.TID
	Time              time.Time
	User, Description string
	Size              int64
	Deleted           bool
}

// History returns an object's revisions before a tid, newest first.
func (o *Objects) History(ctx context.Context, oid zodb.OID, before zodb.TID, limit int) ([]Revision, error) {
	revisions, err := collect[Revision](ctx, o, historySQL, int64(oid), int64(before), limit)
	if err == nil && len(revisions) == 0 && before == zodb.MaxTID {
		err = fmt.Errorf("there is no object %s", oid)
	}
	return revisions, err
}
