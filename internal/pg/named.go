package pg

import (
	"context"
	"fmt"
	"regexp"

	"github.com/jackc/pgx/v5"
)

var parameterName = regexp.MustCompile(`@(\w+)`)

// A Statement is SQL whose parameters have names, such as @tid. They are numbered once, where
// pgx.NamedArgs would read the whole text again for each use.
type Statement struct {
	sql   string
	names []string // of $1, $2 and so on
}

// Named prepares a constant's text. It panics if pgx cannot read that.
func Named(sql string) Statement {
	ownNames := pgx.NamedArgs{}
	for _, match := range parameterName.FindAllStringSubmatch(sql, -1) {
		ownNames[match[1]] = match[1]
	}
	numbered, names, err := ownNames.RewriteQuery(context.Background(), nil, sql, nil)
	if err != nil {
		panic(err)
	}
	statement := Statement{sql: numbered}
	for _, name := range names {
		statement.names = append(statement.names, fmt.Sprint(name))
	}
	return statement
}

// Queue adds the statement to a batch. Each parameter takes its value from the first of the
// sets that has its name. A name that none has is a bug, and panics.
func (s Statement) Queue(batch *pgx.Batch, sets ...pgx.NamedArgs) *pgx.QueuedQuery {
	values := make([]any, len(s.names))
	for i, name := range s.names {
		values[i] = lookUp(name, sets)
	}
	return batch.Queue(s.sql, values...)
}

func lookUp(name string, sets []pgx.NamedArgs) any {
	for _, set := range sets {
		if value, found := set[name]; found {
			return value
		}
	}
	panic("no value for the SQL parameter @" + name)
}
