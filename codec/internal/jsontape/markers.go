package jsontape

// A Marker is a reserved key, such as "@t". Where an object has several, the one
// with the lowest number says what the object stands for.
type Marker uint8

// The markers, in order of precedence.
const (
	NoMarker Marker = iota
	MarkRef
	MarkTuple
	MarkClass // before MarkDateTime, which Zope's DateTime has beside it
	MarkPairs
	MarkKeys
	MarkChildren
	MarkDateTime
	MarkBytes
	MarkReduce
	MarkDict
	MarkSet
	MarkFrozenSet
	MarkBigInt
	MarkFloat
	MarkStr
	MarkByteArray
	MarkDate
	MarkTime
	MarkTimeDelta
	MarkDecimal
	MarkUUID
	MarkPersistentID
	MarkExtension
	MarkCycle
	MarkSame
	MarkCompanion // a key such as @s, which has a meaning only beside another marker
)

// MarkerOf returns the marker that a key is, or NoMarker. Stored rows depend on
// this list: read "Add a marker" in docs/json-format.md before you change it.
func MarkerOf(key []byte) Marker {
	if len(key) < 2 || key[0] != '@' {
		return NoMarker
	}
	switch string(key) {
	case "@ref":
		return MarkRef
	case "@t":
		return MarkTuple
	case "@cls":
		return MarkClass
	case "@kv":
		return MarkPairs
	case "@ks":
		return MarkKeys
	case "@children":
		return MarkChildren
	case "@dt":
		return MarkDateTime
	case "@b":
		return MarkBytes
	case "@reduce":
		return MarkReduce
	case "@d":
		return MarkDict
	case "@set":
		return MarkSet
	case "@fset":
		return MarkFrozenSet
	case "@bi":
		return MarkBigInt
	case "@f":
		return MarkFloat
	case "@str":
		return MarkStr
	case "@ba":
		return MarkByteArray
	case "@date":
		return MarkDate
	case "@time":
		return MarkTime
	case "@td":
		return MarkTimeDelta
	case "@dec":
		return MarkDecimal
	case "@uuid":
		return MarkUUID
	case "@pid":
		return MarkPersistentID
	case "@ext":
		return MarkExtension
	case "@cycle":
		return MarkCycle
	case "@same":
		return MarkSame
	case "@of", "@weak", "@db", "@s", "@args", "@kwargs", "@appends", "@items", "@next", "@first", "@tz", "@fold":
		return MarkCompanion
	}
	return NoMarker
}
