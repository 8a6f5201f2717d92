package query

import (
	"cmp"
	"context"
	"fmt"
	"strings"

	"github.com/jackc/pgx/v5"

	"pgjsonb-storaged/internal/pg"
)

// viewComment marks the views made here, so that --replace never drops a hand-written one.
const viewComment = "made by pgjsonb-storaged view create"

// attributesSQL lists a class's most common attributes, as many as a view can hold.
// An attribute gets a type if all its values, apart from None, have that type.
const attributesSQL = `
SELECT attribute, CASE count(DISTINCT type) FILTER (WHERE type <> 'null') WHEN 1 THEN min(type) FILTER (WHERE type <> 'null') ELSE '' END
FROM zodb.class_attributes WHERE class_name = $2 AND ($1 = '' OR class_mod = $1)
GROUP BY attribute ORDER BY sum(objects) DESC, attribute LIMIT 1500`

const (
	viewTakenSQL = `SELECT to_regclass($1) IS NOT NULL, coalesce(obj_description(to_regclass($1), 'pg_class') = $2, false)`
	hasClassSQL  = `SELECT EXISTS (SELECT FROM object_state WHERE class_name = $2 AND ($1 = '' OR class_mod = $1))`
)

var accessors = map[string]string{
	"text": "zodb.as_text(%s)", "number": "zodb.as_number(%s)", "time": "zodb.as_time(%s)", "bytes": "zodb.as_bytes(%s)",
	"reference": "zodb.as_zoid(%s)", "boolean": "CASE jsonb_typeof(%[1]s) WHEN 'boolean' THEN (%[1]s)::boolean END",
}

type attribute struct{ Name, Type string }

// HasClass reports whether any current object is of a class.
func HasClass(ctx context.Context, db *pg.DB, class Class) (found bool, err error) {
	conn, err := db.Connect(ctx)
	if err != nil {
		return false, err
	}
	defer pg.Close(conn)
	err = conn.QueryRow(ctx, hasClassSQL, class.Module, class.Name).Scan(&found)
	return found, err
}

// CreateView makes a view with a typed column for each attribute that the objects of a
// class have now. It returns the view's name and the number of those columns.
func CreateView(ctx context.Context, db *pg.DB, class Class, name string, replace bool) (string, int, error) {
	name = cmp.Or(name, clip(plainName(class.Name), maxName))
	if name == "" || len(name) > maxName || !isText(name) {
		return "", 0, fmt.Errorf("give the view a --name of up to %d bytes", maxName)
	}
	conn, err := db.Connect(ctx)
	if err != nil {
		return "", 0, err
	}
	defer pg.Close(conn)
	rows, _ := conn.Query(ctx, attributesSQL, class.Module, class.Name) // the rows report the error
	attributes, err := pgx.CollectRows(rows, pgx.RowToStructByPos[attribute])
	if err != nil {
		return "", 0, fmt.Errorf("list the attributes of %s: %w", class, err)
	}
	if len(attributes) == 0 {
		return "", 0, fmt.Errorf("no object of class %s has attributes: the view zodb.class_attributes lists those that do", class)
	}
	view := identifier(name)
	var taken, ours bool
	if err := conn.QueryRow(ctx, viewTakenSQL, view, viewComment).Scan(&taken, &ours); err != nil {
		return "", 0, err
	}
	sql := fmt.Sprintf("CREATE VIEW %[1]s AS SELECT %s FROM object_state WHERE %s; COMMENT ON VIEW %[1]s IS %[4]s",
		view, viewColumns(attributes), class.condition(), literal(viewComment))
	switch {
	case taken && !ours:
		return "", 0, fmt.Errorf("something else is named %s: choose another with --name", name)
	case taken && !replace:
		return "", 0, fmt.Errorf("the view %s exists already: give --replace", name)
	case taken:
		sql = "DROP VIEW " + view + ";" + sql
	}
	_, err = conn.Exec(ctx, sql)
	return name, len(attributes), explain(err)
}

func viewColumns(attributes []attribute) string {
	columns, taken := []string{"zoid", "tid"}, map[string]bool{"zoid": true, "tid": true}
	for _, a := range attributes {
		name := clip(a.Name, maxName)
		for n := 2; taken[name] || name == ""; n++ {
			name = fmt.Sprintf("%s_%d", clip(a.Name, maxName-5), n)
		}
		taken[name] = true
		value := fmt.Sprintf(cmp.Or(accessors[a.Type], "%s"), "state->"+literal(a.Name))
		columns = append(columns, value+" AS "+identifier(name))
	}
	return strings.Join(columns, ", ")
}
