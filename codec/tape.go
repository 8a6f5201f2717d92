package codec

type tokenKind uint8

const (
	tokenAbsent tokenKind = iota
	tokenNull
	tokenBool   // a is 0 or 1
	tokenInt    // a and b are its halves
	tokenBigInt // a and b delimit the text of the next three
	tokenFloat
	tokenString
	tokenArray  // a is its position in the text, b counts its items
	tokenObject // likewise; each value follows its key
	tokenClass  // an item of an array; a is an earlier object with the same text and no key but @cls
)

// A tokenID is an index into tape.tokens. Token 0 is absent.
type tokenID uint32

const rootToken tokenID = 1

// A token is one JSON value. What it contains follows it.
type token struct {
	a, b    uint32
	end     tokenID // of a container: the first token after its contents
	kind    tokenKind
	marker  marker // of an object
	escaped bool   // the string is in tape.unescaped
}

// A tape is a JSON document as a flat list of values.
type tape struct {
	// NoFastPaths makes Read take every value one by one. The values must be the same.
	NoFastPaths bool

	text      []byte
	tokens    []token
	unescaped []byte
	open      []level             // the containers around the one being read
	cycles    map[tokenID]tokenID // what each @cycle stands for
	recent    recentObjects
}

// next returns the token after at and all that it contains.
func (t *tape) next(at tokenID) tokenID { return max(at+1, t.tokens[at].end) }

func (t *tape) span(at tokenID) []byte { return t.spanOf(&t.tokens[at]) }

func (t *tape) spanOf(token *token) []byte {
	if token.escaped {
		return t.unescaped[token.a:token.b]
	}
	return t.text[token.a:token.b]
}

// expect unwinds by itself, not through fail, so that it and its callers are inlined.
func (t *tape) expect(at tokenID, kind tokenKind) *token {
	token := &t.tokens[at]
	if token.kind != kind {
		panic(failure{wrongToken(kind)})
	}
	return token
}

// A wrongToken is the error of finding anything but this kind.
type wrongToken tokenKind

func (e wrongToken) Error() string {
	names := [...]string{tokenInt: "an integer", tokenString: "a string", tokenArray: "an array", tokenObject: "an object"}
	return "a marker lacks " + names[e] + " where it needs one"
}

func (t *tape) str(at tokenID) []byte {
	t.expect(at, tokenString)
	return t.span(at)
}

func (t *tape) int(at tokenID) int64 { return t.expect(at, tokenInt).int() }

func (t *token) int() int64 { return int64(t.b)<<32 | int64(t.a) }

func (t *token) setInt(n uint64) { t.kind, t.a, t.b = tokenInt, uint32(n), uint32(n>>32) }

func (t *tape) array(at tokenID) (first tokenID, count int) {
	return at + 1, int(t.expect(at, tokenArray).b)
}

// member returns the value of an object's key, or 0.
func (t *tape) member(object tokenID, name string) tokenID {
	end := t.expect(object, tokenObject).end
	for key := object + 1; key < end; key = t.next(key + 1) {
		if k := &t.tokens[key]; int(k.b-k.a) == len(name) && string(t.spanOf(k)) == name {
			return key + 1
		}
	}
	return 0
}

func (t *tape) need(object tokenID, name string) tokenID {
	value := t.member(object, name)
	if value == 0 {
		fail("a marker lacks its key %q", name)
	}
	return value
}

// only is need for the marker that says what the object is.
func (t *tape) only(object tokenID, name string) tokenID {
	if t.tokens[object].b == 1 {
		return object + 2
	}
	return t.need(object, name)
}

// isSet reports whether the object has the key, with a value other than false, 0 or null.
func (t *tape) isSet(object tokenID, name string) bool {
	return t.tokens[t.member(object, name)].a != 0
}

func (t *token) isInt32() bool { return t.kind == tokenInt && t.b == uint32(int32(t.a)>>31) }

// count returns the number of an array's items or of an object's members.
func (t *token) count() uint32 { return t.b }

// pos returns the offset in the text at which an array or object begins.
func (t *token) pos() uint32 { return t.a }

// int32 returns the value of a token for which isInt32 holds.
func (t *token) int32() int32 { return int32(t.a) }

// isTrue returns the value of a tokenBool.
func (t *token) isTrue() bool { return t.a != 0 }

// original returns the earlier object that a tokenClass repeats.
func (t *token) original() tokenID { return tokenID(t.a) }
