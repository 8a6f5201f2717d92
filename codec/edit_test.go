package codec

import (
	"maps"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

func TestEdit_KeepsKeyOrder(t *testing.T) {
	edited, losses, err := Edit(recordOf("}(X\x02\x00\x00\x00zzK\x01X\x01\x00\x00\x00aK\x02u"), []string{"a"}, []byte(`{"@t":[1.5]}`))
	require.NoError(t, err)
	require.Empty(t, losses)
	require.Equal(t, `{"zz":1,"a":{"@t":[1.5]}}`, string(Encode(edited).State))
}

func TestEdit_ChangesOneTextAndNothingElse(t *testing.T) {
	edits := 0
	for _, s := range slices.Concat(python2Samples(t), oracle(t, "random"), oracle(t, "persistent")) {
		edits += editOneText(t, s)
	}
	require.Positive(t, edits)
}

// editOneText replaces a record's first text, and returns 1 if it has one.
func editOneText(t *testing.T, s sample) int {
	row := Encode(s.Record)
	if row.State == nil || row.Raw != nil || strings.Contains(string(row.State), `"@cycle"`) || strings.Contains(string(row.State), `"@same"`) {
		return 0
	}
	wanted, path := replaceFirstText(parseJSON(t, row.State))
	if path == nil {
		return 0
	}
	edited, _, err := Edit(s.Record, path, []byte(`"edited"`))
	require.NoError(t, err, "%s at %s", s.Name, path)
	after := Encode(edited)
	require.Equal(t, wanted, parseJSON(t, after.State), "%s at %s", s.Name, path)
	require.Equal(t, []any{row.ClassMod, row.ClassName, row.Refs}, []any{after.ClassMod, after.ClassName, after.Refs}, s.Name)
	return 1
}

func replaceFirstText(value any) (replaced any, path []string) {
	switch v := value.(type) {
	case string:
		return "edited", []string{}
	case []any:
		for i := range slices.Backward(v) { // of a pair, the value
			v[i], path = replaceFirstText(v[i])
			if path != nil {
				return v, append([]string{strconv.Itoa(i)}, path...)
			}
		}
	case map[string]any:
		for _, key := range slices.Sorted(maps.Keys(v)) {
			if strings.HasPrefix(key, "@") && key != "@t" && key != "@kv" && (key != "@s" || v["@dt"] != nil) {
				continue
			}
			v[key], path = replaceFirstText(v[key])
			if path != nil {
				return v, append([]string{key}, path...)
			}
		}
	}
	return value, nil
}
