package schema

import (
	"context"
	"embed"
	"encoding/json"
	"fmt"
	"strings"

	"github.com/jackc/pgx/v5"
)

// parts/N.json lists what a whole database of version N has. The lists are made from the
// migrations by `make schema-dump`, since a standby or a reader could not run those.
//
//go:embed parts
var partFiles embed.FS

//go:embed catalog.sql
var catalogSQL string

// homeMarker stands in the lists for the schema that holds the tables, which is usually public.
const homeMarker = "pgjsonb_home"

// The kinds of part that have rules of their own.
const (
	kindSchema     = "schema"
	kindTable      = "table"
	kindColumn     = "column"
	kindPrimaryKey = "primary key"
	kindCheck      = "check"
	kindFunction   = "function"
	kindView       = "view"
	kindIndex      = "index"
	kindTrigger    = "trigger"
	kindPartition  = "partition"
	kindDetached   = "detached partition"
)

// A part is a table, a key, a trigger or the like. Its names are quoted for SQL.
type part struct {
	Kind       string `json:"kind"`
	Parent     string `json:"parent,omitempty"` // the table that it is on
	Name       string `json:"name"`
	Definition string `json:"definition,omitempty"` // of a constraint or an index
	Usable     bool   `json:"-"`                    // neither disabled nor invalid
	Statement  string `json:"statement,omitempty"`  // makes it
}

type partList struct {
	Source string `json:"source"` // a digest of the migrations that it was made from
	Parts  []part `json:"parts"`
}

func (p part) String() string {
	if p.Parent == "" {
		return p.Kind + " " + p.Name
	}
	return p.Kind + " " + p.Name + " on " + p.Parent
}

// expectedParts returns the parts of a version, for tables that lie in the schema home.
func expectedParts(version int, home string) ([]part, error) {
	text, err := partFiles.ReadFile(fmt.Sprintf("parts/%d.json", version))
	if err != nil {
		return nil, err
	}
	var list partList
	if err := json.Unmarshal(text, &list); err != nil {
		return nil, fmt.Errorf("read the parts of schema version %d: %w", version, err)
	}
	for i := range list.Parts {
		p := &list.Parts[i]
		for _, field := range []*string{&p.Parent, &p.Name, &p.Definition, &p.Statement} {
			*field = strings.ReplaceAll(*field, homeMarker, home)
		}
	}
	return list.Parts, nil
}

// The catalog's functions then spell names in one way, whatever the role's settings are.
const catalogSettingsSQL = `
SET LOCAL search_path = ''; SET LOCAL quote_all_identifiers = off;
SET LOCAL enable_seqscan = on; SET LOCAL enable_hashjoin = on`

// readParts returns the parts that a database has, of the tables, views and functions
// with these names, or of all if there are none. It needs catalogSettingsSQL.
func readParts(ctx context.Context, tx pgx.Tx, home string, names []string) ([]part, error) {
	rows, _ := tx.Query(ctx, catalogSQL, home, names) // the rows report the error
	parts, err := pgx.CollectRows(rows, pgx.RowToStructByPos[part])
	if err != nil {
		return nil, fmt.Errorf("read the catalog: %w", err)
	}
	return parts, nil
}
