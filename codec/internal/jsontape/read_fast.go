package jsontape

import (
	"encoding/binary"

	"pgjsonb-storaged/codec/internal/bounds"
	"pgjsonb-storaged/codec/internal/jsontext"
)

// These are fast paths through the commonest runs of JSON.

// fastInts reads array items for as long as they are unsigned integers of up to
// ten digits, each followed by a comma.
func fastInts(text []byte, pos int, tokens []Token) (_ []Token, end int, count uint32) {
	const margin = jsontext.ShortIntDigits + len(", ")
	last := jsontext.FirstPrefix()
	for ; pos+margin < len(text) && len(tokens) < bounds.MaxTokens; count++ {
		item := (*[margin]byte)(text[pos:])
		n, ok := last.Read((*jsontext.IntText)(item[:]))
		size := jsontext.ShortIntDigits
		if !ok {
			n, size = jsontext.ReadShortInt((*jsontext.IntText)(item[:]))
			if size == 0 {
				break
			} else if size == jsontext.ShortIntDigits {
				last = jsontext.PrefixOf(item[:], n)
			}
		}
		if item[size] != ',' {
			break
		}
		tokens = append(tokens, Token{})
		tokens[len(tokens)-1].setInt(n)
		pos += size + 1
		if item[size+1] == ' ' {
			pos++
		}
	}
	return tokens, pos, count
}

// fastPairs reads array items for as long as they are pairs of such integers. If
// only the first of a pair is one, it reads up to the second and reports inPair.
func fastPairs(text []byte, pos int, tokens []Token) (_ []Token, end int, count uint32, inPair bool) {
	const margin = 2*jsontext.ShortIntDigits + len("[, ], ")
	last := jsontext.FirstPrefix()
	for ; pos+margin < len(text) && len(tokens) < bounds.MaxTokens; count++ {
		item := (*[margin]byte)(text[pos:])
		if item[0] != '[' {
			break
		}
		key, ok := last.Read((*jsontext.IntText)(item[1:]))
		size := jsontext.ShortIntDigits
		if !ok {
			key, size = jsontext.ReadShortInt((*jsontext.IntText)(item[1:]))
			if size == 0 {
				break
			} else if size == jsontext.ShortIntDigits {
				last = jsontext.PrefixOf(item[1:], key)
			}
		}
		if item[size+1] != ',' {
			break
		}
		next := size + 2
		if item[next] == ' ' {
			next++
		}
		value := uint64(item[next] - '0')
		if value > 9 {
			tokens = append(tokens, Token{}, Token{})
			begun := (*[2]Token)(tokens[len(tokens)-2:])
			begun[0].Kind, begun[0].a = TokenArray, uint32(pos)
			begun[1].setInt(key)
			return tokens, pos + next, count, true
		}
		size = 1
		if item[next+1] != ']' {
			value, size = jsontext.ReadShortInt((*jsontext.IntText)(item[next:]))
		}
		next += size
		if item[next] != ']' || item[next+1] != ',' {
			break
		}
		tokens = append(tokens, Token{}, Token{}, Token{})
		pair := (*[3]Token)(tokens[len(tokens)-3:])
		pair[0].Kind, pair[0].a, pair[0].b, pair[0].End = TokenArray, uint32(pos), 2, TokenID(len(tokens))
		pair[1].setInt(key)
		pair[2].setInt(value)
		pos += next + 2
		if item[next+2] == ' ' {
			pos++
		}
	}
	return tokens, pos, count, false
}

// fastMarker reads the start of the object that is the last token, if it is a
// tuple, an instance or a reference, up to the value of one of its members. It returns
// how many members it has begun.
func fastMarker(text []byte, pos int, tokens []Token) (_ []Token, end int, members uint32) {
	const oidDigits = 16
	const ref, of = `"@ref":"`, `","@of":`
	object, key := &tokens[len(tokens)-1], 0
	switch {
	case hasWord(text, pos, `"@t":`):
		object.Marker, key = MarkTuple, len("@t")
	case hasWord(text, pos, `"@cls":`):
		object.Marker, key = MarkClass, len("@cls")
	case hasWord(text, pos, ref) && hasWord(text, pos+len(ref)+oidDigits, of):
		oid := pos + len(ref)
		if jsontext.FindEscapes(binary.LittleEndian.Uint64(text[oid:]))|jsontext.FindEscapes(binary.LittleEndian.Uint64(text[oid+8:])) != 0 {
			return tokens, pos, 0
		}
		object.Marker, object.b = MarkRef, 2
		tokens = appendString(appendString(tokens, pos+1, len("@ref")), oid, oidDigits)
		return appendString(tokens, oid+oidDigits+len(`","`), len("@of")), oid + oidDigits + len(of), 2
	default:
		return tokens, pos, 0
	}
	object.b = 1
	return appendString(tokens, pos+1, key), pos + key + len(`"":`), 1
}

func appendString(tokens []Token, pos, size int) []Token {
	tokens = append(tokens, Token{})
	t := &tokens[len(tokens)-1]
	t.Kind, t.a, t.b = TokenString, uint32(pos), uint32(pos+size)
	return tokens
}

// bit returns 1 for true and 0 for false.
func bit(b bool) uint64 {
	if b {
		return 1
	}
	return 0
}
