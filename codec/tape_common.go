package codec

import "encoding/binary"

// These are short cuts through the commonest runs of JSON.

// commonInts reads items for as long as they are natural numbers with a comma after.
func commonInts(text []byte, pos int, tokens []token) (_ []token, end int, count uint32) {
	const margin = longestCommonInt + len(", ")
	last := firstCentury()
	for ; pos+margin < len(text) && len(tokens) < maxTokens; count++ {
		item := (*[margin]byte)(text[pos:])
		n, ok := last.read((*intText)(item[:]))
		size := longestCommonInt
		if !ok {
			if n, size = commonInt((*intText)(item[:])); size == 0 {
				break
			} else if size == longestCommonInt {
				last = centuryOf(item[:], n)
			}
		}
		if item[size] != ',' {
			break
		}
		tokens = append(tokens, token{})
		tokens[len(tokens)-1].setInt(n)
		if pos += size + 1; item[size+1] == ' ' {
			pos++
		}
	}
	return tokens, pos, count
}

// commonPairs is commonInts for pairs. Of a pair that only begins with a number
// it reads that and the comma, and reports that it stopped in the pair.
func commonPairs(text []byte, pos int, tokens []token) (_ []token, end int, count uint32, inPair bool) {
	const margin = 2*longestCommonInt + len("[, ], ")
	last := firstCentury()
	for ; pos+margin < len(text) && len(tokens) < maxTokens; count++ {
		item := (*[margin]byte)(text[pos:])
		if item[0] != '[' {
			break
		}
		key, ok := last.read((*intText)(item[1:]))
		size := longestCommonInt
		if !ok {
			if key, size = commonInt((*intText)(item[1:])); size == 0 {
				break
			} else if size == longestCommonInt {
				last = centuryOf(item[1:], key)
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
			tokens = append(tokens, token{}, token{})
			begun := (*[2]token)(tokens[len(tokens)-2:])
			begun[0].kind, begun[0].a = tokenArray, uint32(pos)
			begun[1].setInt(key)
			return tokens, pos + next, count, true
		}
		if size = 1; item[next+1] != ']' {
			value, size = commonInt((*intText)(item[next:]))
		}
		if next += size; item[next] != ']' || item[next+1] != ',' {
			break
		}
		tokens = append(tokens, token{}, token{}, token{})
		pair := (*[3]token)(tokens[len(tokens)-3:])
		pair[0].kind, pair[0].a, pair[0].b, pair[0].end = tokenArray, uint32(pos), 2, tokenID(len(tokens))
		pair[1].setInt(key)
		pair[2].setInt(value)
		if pos += next + 2; item[next+2] == ' ' {
			pos++
		}
	}
	return tokens, pos, count, false
}

// commonMarker reads the start of the object that is the last token, if it is a
// tuple, an instance or a reference, up to the value of one of its members. It returns
// how many members it has begun.
func commonMarker(text []byte, pos int, tokens []token) (_ []token, end int, members uint32) {
	const ref, of = `"@ref":"`, `","@of":`
	object, key := &tokens[len(tokens)-1], 0
	switch {
	case hasWord(text, pos, `"@t":`):
		object.marker, key = markTuple, len("@t")
	case hasWord(text, pos, `"@cls":`):
		object.marker, key = markClass, len("@cls")
	case hasWord(text, pos, ref) && hasWord(text, pos+len(ref)+2*oidSize, of):
		oid := pos + len(ref)
		if specials(binary.LittleEndian.Uint64(text[oid:]))|specials(binary.LittleEndian.Uint64(text[oid+8:])) != 0 {
			return tokens, pos, 0
		}
		object.marker, object.b = markRef, 2
		tokens = appendString(appendString(tokens, pos+1, len("@ref")), oid, 2*oidSize)
		return appendString(tokens, oid+2*oidSize+len(`","`), len("@of")), oid + 2*oidSize + len(of), 2
	default:
		return tokens, pos, 0
	}
	object.b = 1
	return appendString(tokens, pos+1, key), pos + key + len(`"":`), 1
}

func appendString(tokens []token, pos, size int) []token {
	tokens = append(tokens, token{})
	t := &tokens[len(tokens)-1]
	t.kind, t.a, t.b = tokenString, uint32(pos), uint32(pos+size)
	return tokens
}
