package codec

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"pgjsonb-storaged/codec/internal/bounds"
	"pgjsonb-storaged/codec/internal/jsontape"
	"pgjsonb-storaged/codec/internal/topickle"
)

// catalogLike makes JSON of what the reader has fast paths for, and of near misses.
func catalogLike(rng *rand.Rand, depth int) string {
	key := fmt.Sprint(1194992790 + rng.IntN(20))
	leaves := []string{
		key, key, "7", "1000000000", "11949927901", "-3", "null", "true", "false",
		"[" + key + ",1]", "[" + key + "," + key + "]", "[1,2,3]", "[1,-2]",
		`""`, `"word"`, `"a longer run of words"`, `"tab\t and \u001f and \u00e9 \/ \\ \" in a long string"`,
		`{"@cls":["Missing","V"]}`, `{"@cls":["Missing","W"]}`,
		`{"@cls":["calendars.moments","DateTime"],"@s":{"@t":[-86400000000,false,"UTC"]}}`,
		`{"@cls":["calendars.moments","DateTime"],"@s":{"@t":[-86400000000,false,"GMT",{"@cls":["Missing","V"]},[]]}}`,
		`{"@ref":"00000000000030f9","@of":"m.C"}`, `{"@of":"m.C","@ref":"00000000000030f9"}`,
	}
	if depth == 0 || rng.IntN(3) > 0 && depth < 3 {
		return leaves[rng.IntN(len(leaves))]
	}
	items := make([]string, rng.IntN(12))
	for i := range items {
		items[i] = catalogLike(rng, depth-1)
	}
	shapes := []string{`[%s]`, `{"@t":[%s]}`, `[` + key + `,[%s]]`, `{"k":[%s],"l":1}`}
	return fmt.Sprintf(shapes[rng.IntN(len(shapes))], strings.Join(items, ","))
}

// plainValue is what encoding/json makes of the value at a token.
func plainValue(t *jsontape.Tape, at jsontape.TokenID) any {
	switch token := t.Tokens[at]; token.Kind {
	case jsontape.TokenBool:
		return token.IsTrue()
	case jsontape.TokenInt:
		return float64(token.Int())
	case jsontape.TokenString:
		return string(t.Span(at))
	case jsontape.TokenClass:
		return plainValue(t, token.Original())
	case jsontape.TokenArray:
		items := []any{}
		for item := at + 1; len(items) < int(token.Count()); item = t.Next(item) {
			items = append(items, plainValue(t, item))
		}
		return items
	case jsontape.TokenObject:
		members := map[string]any{}
		for key := at + 1; key < token.End; key = t.Next(key + 1) {
			members[string(t.Span(key))] = plainValue(t, key+1)
		}
		return members
	}
	return nil
}

func TestRead_FastPathsAgreeWithTheStandardLibrary(t *testing.T) {
	rng := rand.New(rand.NewPCG(5, 6))
	var read jsontape.Tape
	for i := range 2000 {
		read.NoFastPaths = i%5 == 0
		text := catalogLike(rng, 3)
		if i%2 == 0 {
			text = strings.NewReplacer(",", ", ", `":`, `": `).Replace(text)
		}
		var want any
		require.NoError(t, json.Unmarshal([]byte(text), &want))
		read.Read([]byte(text))
		require.Equal(t, want, plainValue(&read, jsontape.RootToken), text)
		for _, token := range read.Tokens {
			if token.Kind == jsontape.TokenArray || token.Kind == jsontape.TokenObject {
				require.Contains(t, "[{", text[token.Pos():token.Pos()+1], text)
			}
		}
		cut := text[:rng.IntN(len(text))]
		err := bounds.Catch(func() { read.Read([]byte(cut)) })
		require.Error(t, err, cut)
		require.NotErrorIs(t, err, bounds.ErrInternal, cut)
	}
}

func TestEncode_CatalogLikeStatesComeBackAsTheyWere(t *testing.T) {
	rng := rand.New(rand.NewPCG(7, 8))
	for range 500 {
		state := catalogLike(rng, 3)
		record, err := Decode(Row{ClassMod: "m", ClassName: "C", State: []byte(state)})
		require.NoError(t, err, state)
		row := Encode(record)
		require.Nil(t, row.Raw, state)
		require.Len(t, row.Layout, topickle.HeaderSize, state)
		require.JSONEq(t, state, string(row.State))
	}
}

// slowCoder returns a coder that takes no fast path.
func slowCoder() *coder {
	c := new(coder)
	c.parser.NoFastPaths, c.writer.NoFastPaths = true, true
	return c
}

// requireSameWithoutFastPaths requires that slow makes the row that Encode makes,
// and that it rebuilds the record from stored, which is that row as PostgreSQL returns it.
func requireSameWithoutFastPaths(t *testing.T, slow *coder, s sample, stored Row) {
	t.Helper()
	if stored.Raw != nil {
		return
	}
	var row Row
	require.NoError(t, slow.transcode(&row, s.Record, false), s.Name)
	require.Equal(t, Encode(s.Record), row, s.Name)
	record, err := slow.rebuild(&stored)
	require.NoError(t, err, s.Name)
	require.Equal(t, s.Record, record, s.Name)
}

func TestDecode_RowsOfVersion1LoadWithoutFastPaths(t *testing.T) {
	slow := slowCoder()
	for _, row := range storedRows(t) {
		record, err := Decode(row)
		require.NoError(t, err)
		requireSameWithoutFastPaths(t, slow, sample{Name: string(row.State), Record: record}, row)
	}
}
