package jsontape

import "pgjsonb-storaged/codec/internal/bounds"

// A TokenKind is the type of a JSON value.
type TokenKind uint8

// The kinds, each with what its token keeps in the fields a and b.
const (
	TokenAbsent TokenKind = iota
	TokenNull
	TokenBool   // a is 0 or 1
	TokenInt    // a and b are the low and the high 32 bits
	TokenBigInt // a and b are the start and end of its text
	TokenFloat  // likewise
	TokenString // likewise
	TokenArray  // a is its position in the text, b counts its items
	TokenObject // likewise; each value follows its key
	TokenClass  // an array item that repeats an earlier {"@cls": …}; a is the token of that one
)

// A TokenID is an index into Tape.Tokens. Token 0 is absent.
type TokenID uint32

// RootToken is the value that the whole text stands for.
const RootToken TokenID = 1

// A Token is one JSON value. What it contains follows it.
type Token struct {
	a, b    uint32
	End     TokenID // of a container: the first token after its contents
	Kind    TokenKind
	Marker  Marker // of an object
	escaped bool   // the string is in Tape.unescaped
}

// A Tape is a JSON document as a flat list of values.
type Tape struct {
	// NoFastPaths makes Read take every value one by one. The values must be the same.
	NoFastPaths bool

	text      []byte
	Tokens    []Token
	unescaped []byte
	open      []level             // the containers around the one being read
	Cycles    map[TokenID]TokenID // what each @cycle stands for
	recent    recentObjects
}

// Next returns the token after at and all that it contains.
func (t *Tape) Next(at TokenID) TokenID { return max(at+1, t.Tokens[at].End) }

// Span returns the contents of a string without its escapes, or the text of a
// float or a big integer.
func (t *Tape) Span(at TokenID) []byte { return t.spanOf(&t.Tokens[at]) }

func (t *Tape) spanOf(token *Token) []byte {
	if token.escaped {
		return t.unescaped[token.a:token.b]
	}
	return t.text[token.a:token.b]
}

// expect returns the token, and stops the pass unless it is of this kind. It
// panics by itself, because a call of bounds.Fail would keep it and its callers
// from being inlined.
func (t *Tape) expect(at TokenID, kind TokenKind) *Token {
	token := &t.Tokens[at]
	if token.Kind != kind {
		panic(bounds.Failure{Err: wrongToken(kind)})
	}
	return token
}

// A wrongToken is the error for a token that is not of this kind.
type wrongToken TokenKind

func (e wrongToken) Error() string {
	names := [...]string{TokenInt: "an integer", TokenString: "a string", TokenArray: "an array", TokenObject: "an object"}
	return "a marker lacks " + names[e] + " where it needs one"
}

// Str returns the contents of a token that must be a string.
func (t *Tape) Str(at TokenID) []byte {
	t.expect(at, TokenString)
	return t.Span(at)
}

// Int returns the value of a token that must be an integer.
func (t *Tape) Int(at TokenID) int64 { return t.expect(at, TokenInt).Int() }

// Int returns the value of a TokenInt.
func (t *Token) Int() int64 { return int64(t.b)<<32 | int64(t.a) }

func (t *Token) setInt(n uint64) { t.Kind, t.a, t.b = TokenInt, uint32(n), uint32(n>>32) }

// Array returns the first item and the length of a token that must be an array.
func (t *Tape) Array(at TokenID) (first TokenID, count int) {
	return at + 1, int(t.expect(at, TokenArray).b)
}

// Member returns the value of an object's key, or 0.
func (t *Tape) Member(object TokenID, name string) TokenID {
	end := t.expect(object, TokenObject).End
	for key := object + 1; key < end; key = t.Next(key + 1) {
		if k := &t.Tokens[key]; int(k.b-k.a) == len(name) && string(t.spanOf(k)) == name {
			return key + 1
		}
	}
	return 0
}

// Require returns the value of an object's key, and stops the pass if there is no
// such key.
func (t *Tape) Require(object TokenID, name string) TokenID {
	value := t.Member(object, name)
	if value == 0 {
		bounds.Fail("a marker lacks its key %q", name)
	}
	return value
}

// MarkerValue returns the value under a marker's key. An object with one key needs
// no search.
func (t *Tape) MarkerValue(object TokenID, name string) TokenID {
	if t.Tokens[object].b == 1 {
		return object + 2
	}
	return t.Require(object, name)
}

// IsSet reports whether the object has the key, with a value other than false, 0 or null.
func (t *Tape) IsSet(object TokenID, name string) bool {
	return t.Tokens[t.Member(object, name)].a != 0
}

// IsInt32 reports whether the token is an integer that fits 32 bits.
func (t *Token) IsInt32() bool { return t.Kind == TokenInt && t.b == uint32(int32(t.a)>>31) }

// Count returns the number of an array's items or of an object's members.
func (t *Token) Count() uint32 { return t.b }

// Pos returns the offset in the text at which an array or object begins.
func (t *Token) Pos() uint32 { return t.a }

// Int32 returns the value of a token for which IsInt32 holds.
func (t *Token) Int32() int32 { return int32(t.a) }

// IsTrue returns the value of a TokenBool.
func (t *Token) IsTrue() bool { return t.a != 0 }

// Original returns the earlier object that a TokenClass repeats.
func (t *Token) Original() TokenID { return TokenID(t.a) }
