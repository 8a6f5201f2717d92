package codec

import (
	"bytes"
	"encoding/base64"
	"encoding/json"
	"fmt"
	"math/big"
	"strings"
	"testing"

	gopickle "github.com/nlpodyssey/gopickle/pickle"
	"github.com/nlpodyssey/gopickle/types"
	"github.com/stretchr/testify/require"
)

type gopickleRef struct{ id any }

// spell gives gopickle's value in the documented markers. It sets foreign for
// one of a type that gopickle has no faithful reading of.
func spell(value any, foreign *bool) any {
	all := func(items []any) []any {
		out := []any{}
		for _, item := range items {
			out = append(out, spell(item, foreign))
		}
		return out
	}
	switch v := value.(type) {
	case nil, bool, string, float64:
		return v
	case int:
		return json.Number(fmt.Sprint(v))
	case *big.Int:
		if v.IsInt64() {
			return json.Number(v.String())
		}
		return map[string]any{"@bi": v.String()}
	case []byte:
		return map[string]any{"@b": base64.StdEncoding.EncodeToString(v)}
	case *types.List:
		return all(*v)
	case *types.Tuple:
		return map[string]any{"@t": all(*v)}
	case *types.Dict:
		plain, pairs := map[string]any{}, []any{}
		for _, entry := range *v {
			pair := all([]any{entry.Key, entry.Value})
			pairs = append(pairs, pair)
			if fmt.Sprintf("%T", entry.Key) == "string" {
				plain[fmt.Sprint(entry.Key)] = pair[1]
			}
		}
		if len(plain) == len(pairs) {
			return plain
		}
		return map[string]any{"@d": pairs}
	}
	*foreign = true
	return nil
}

// loadWithGopickle returns the state and the persistent ids.
func loadWithGopickle(record []byte) (state any, ids []any, err error) {
	unpickler := gopickle.NewUnpickler(bytes.NewReader(record))
	unpickler.PersistentLoad = func(id any) (any, error) {
		ids = append(ids, id)
		return gopickleRef{id}, nil
	}
	_, err = unpickler.Load()
	if err == nil {
		state, err = unpickler.Load()
	}
	return state, ids, err
}

func TestEncode_StateAgreesWithGopickle(t *testing.T) {
	t.Parallel()
	compared := 0
	for _, s := range oracle(t, "random") {
		if strings.HasSuffix(s.Name, " 0") { // gopickle leaves the escapes of protocol 0 in its strings
			continue
		}
		state, _, err := loadWithGopickle(s.Record)
		foreign := err != nil // it calls no class
		if want := spell(state, &foreign); !foreign {
			require.Equal(t, want, parseJSON(t, Encode(s.Record).State), s.Name)
			compared++
		}
	}
	require.Greater(t, compared, 200)
}

func TestEncode_RefsAgreeWithGopickle(t *testing.T) {
	t.Parallel()
	found := 0
	for _, s := range oracle(t, "persistent") {
		record, err := Uncompress(s.Record)
		require.NoError(t, err)
		_, ids, err := loadWithGopickle(record)
		require.NoError(t, err, s.Name)
		want, got := map[string]bool{}, map[string]bool{}
		for _, id := range ids {
			if pair, ok := id.(*types.Tuple); ok {
				id = pair.Get(0)
			}
			if oid, ok := id.([]byte); ok {
				want[fmt.Sprintf("%x", oid)] = true
			}
		}
		for _, oid := range Encode(s.Record).Refs {
			got[fmt.Sprintf("%016x", uint64(oid))] = true
		}
		require.Equal(t, want, got, s.Name)
		found += len(got)
	}
	require.Greater(t, found, 200)
}
