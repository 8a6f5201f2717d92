package codec

// A marker is a reserved key. Where an object has several, the lowest says what it is.
type marker uint8

const (
	noMarker marker = iota
	markRef
	markTuple
	markClass // before markDateTime, which Zope's DateTime has beside it
	markPairs
	markKeys
	markChildren
	markDateTime
	markBytes
	markReduce
	markDict
	markSet
	markFrozenSet
	markBigInt
	markFloat
	markPieces
	markByteArray
	markDate
	markTime
	markTimeDelta
	markDecimal
	markUUID
	markPersistentID
	markExtension
	markCycle
	markSame
	markCompanion // has a meaning only beside another
)

func markerOf(key []byte) marker {
	if len(key) < 2 || key[0] != '@' {
		return noMarker
	}
	switch string(key) {
	case "@ref":
		return markRef
	case "@t":
		return markTuple
	case "@cls":
		return markClass
	case "@kv":
		return markPairs
	case "@ks":
		return markKeys
	case "@children":
		return markChildren
	case "@dt":
		return markDateTime
	case "@b":
		return markBytes
	case "@reduce":
		return markReduce
	case "@d":
		return markDict
	case "@set":
		return markSet
	case "@fset":
		return markFrozenSet
	case "@bi":
		return markBigInt
	case "@f":
		return markFloat
	case "@str":
		return markPieces
	case "@ba":
		return markByteArray
	case "@date":
		return markDate
	case "@time":
		return markTime
	case "@td":
		return markTimeDelta
	case "@dec":
		return markDecimal
	case "@uuid":
		return markUUID
	case "@pid":
		return markPersistentID
	case "@ext":
		return markExtension
	case "@cycle":
		return markCycle
	case "@same":
		return markSame
	case "@of", "@weak", "@db", "@s", "@args", "@kwargs", "@appends", "@items", "@next", "@first", "@tz", "@fold":
		return markCompanion
	}
	return noMarker
}

// A form is one of several ways to pickle what has one spelling in JSON.
type form = uint64

// Of an instance.
const (
	formPlain form = iota // NEWOBJ or REDUCE, as the JSON says
	formReconstructor
	formObj
	formInst
)

// Of a zone that is only an offset.
const (
	formTimezone form = iota
	formPytzUTC
	formPytzFixed
)

// A hint tells the learning writer the form of the JSON object at pos.
type hint struct {
	pos  uint32
	form form
}
