package tojson

import (
	"bytes"
	"encoding/json"
	"math"
	"math/rand/v2"
	"strconv"
	"testing"
	"unicode/utf8"

	"github.com/stretchr/testify/require"

	"pgjsonb-storaged/codec/internal/bounds"
	"pgjsonb-storaged/codec/internal/jsontape"
	"pgjsonb-storaged/codec/internal/jsontext"
)

func TestIntegers_AgreeWithStrconv(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 2))
	numbers := []int64{math.MinInt64, math.MaxInt64}
	for power := int64(1); power <= 1e18 && power > 0; power *= 10 {
		numbers = append(numbers, power-1, power, power+1, -power)
	}
	for range 50_000 {
		numbers = append(numbers, rng.Int64()>>rng.IntN(64))
	}
	text := []byte("[")
	for i, n := range numbers {
		digits := jsontext.AppendInt(nil, n)
		require.Equal(t, strconv.FormatInt(n, 10), string(digits))
		text = append(append(text, digits...), ", "[:1+i%2]...)
	}
	var read jsontape.Tape
	read.Read(append(text, "0]"...))
	for i, n := range numbers {
		if at := jsontape.RootToken + 1 + jsontape.TokenID(i); read.Tokens[at].Kind == jsontape.TokenBigInt {
			require.Equal(t, strconv.FormatInt(n, 10), string(read.Span(at)))
		} else {
			require.Equal(t, n, read.Int(at))
		}
	}
}

func TestStrings_AgreeWithTheStandardLibrary(t *testing.T) {
	rng := rand.New(rand.NewPCG(3, 4))
	valid := []string{"a", "plain text", `"`, `\`, "\n", "\x01", "\x10", "\x1f", "\x7f", "é", "\u0800", "\ud7ff", "\uffff", "😀", "\U0010ffff"}
	edges := []byte("\x00\x7f\x80\x8f\x90\x9f\xa0\xbf\xc0\xc1\xc2\xdf\xe0\xed\xef\xf0\xf4\xf5\xff")
	for range 50_000 {
		var text []byte
		for range rng.IntN(10) {
			text = append(text, valid[rng.IntN(len(valid))]...)
		}
		for i := rng.IntN(3); i > 0 && len(text) > 0; i-- {
			text[rng.IntN(len(text))] = edges[rng.IntN(len(edges))]
		}
		r := Renderer{limit: bounds.MaxState}
		storable := utf8.Valid(text) && bytes.IndexByte(text, 0) < 0
		require.Equal(t, storable, r.quote(text), "%q", text)
		if storable {
			var theirs string
			require.NoError(t, json.Unmarshal(r.out, &theirs))
			require.Equal(t, string(text), theirs)
			var read jsontape.Tape
			read.Read(r.out)
			require.Equal(t, string(text), string(read.Str(jsontape.RootToken)))
		}
	}
}
