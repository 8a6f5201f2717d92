package table_test

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"pgjsonb-storaged/cmd/pgjsonb-storaged/internal/table"
)

// render prints one column, named c, with a row for each value.
func render(t *testing.T, format table.Format, kind table.Kind, values ...any) string {
	t.Helper()
	var out strings.Builder
	w := table.NewWriter(&out, format)
	w.Begin(table.Column{Name: "c", Kind: kind})
	for _, value := range values {
		require.NoError(t, w.Add(value))
	}
	require.NoError(t, w.End())
	return out.String()
}

func TestCSV_TextStartsNoFormula(t *testing.T) {
	require.Equal(t, "c\n'=1\n' @a\n'-1\n'\tx\na=1\n", render(t, "csv", table.Text, "=1", " @a", "-1", "\tx", "a=1"))
	require.Equal(t, "c\n-1\n'-Infinity\n", render(t, "csv", table.Number, -1, "-Infinity"))
}

func TestTable_TextMovesNoCursor(t *testing.T) {
	require.Equal(t, "c\n"+`é\x1b[2J\n\t\u202e`+"\n", render(t, "", table.Text, "é\x1b[2J\n\t\u202e"))
}

func TestJSON_KeepsEachKind(t *testing.T) {
	require.JSONEq(t, `[]`, render(t, "json", table.Text))
	require.JSONEq(t, `[{"c": "1"}, {"c": ""}, {"c": null}]`, render(t, "json", table.Text, 1, "", nil))
	require.JSONEq(t, `[{"c": 1.5}, {"c": "NaN"}]`, render(t, "json", table.Number, 1.5, "NaN"))
	require.JSONEq(t, `[{"c": true}, {"c": false}]`, render(t, "json", table.Boolean, "t", "f"))

	nested := render(t, "json", table.JSON, "[\t\"\u202e\"]")
	require.JSONEq(t, `[{"c": ["\u202e"]}]`, nested)
	require.NotContains(t, nested, "\u202e")
}
