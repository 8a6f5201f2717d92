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
	switch string(key) { // the commonest, without hashing
	case "@ref":
		return markRef
	case "@of":
		return markCompanion
	case "@t":
		return markTuple
	}
	return markers[string(key)]
}

var markers = map[string]marker{
	"@ref": markRef, "@t": markTuple, "@cls": markClass, "@kv": markPairs, "@ks": markKeys,
	"@children": markChildren, "@dt": markDateTime, "@b": markBytes, "@reduce": markReduce,
	"@d": markDict, "@set": markSet, "@fset": markFrozenSet, "@bi": markBigInt, "@f": markFloat,
	"@str": markPieces, "@ba": markByteArray, "@date": markDate, "@time": markTime,
	"@td": markTimeDelta, "@dec": markDecimal, "@uuid": markUUID, "@pid": markPersistentID,
	"@ext": markExtension, "@cycle": markCycle, "@same": markSame,

	"@of": markCompanion, "@weak": markCompanion, "@db": markCompanion, "@s": markCompanion,
	"@args": markCompanion, "@kwargs": markCompanion, "@appends": markCompanion,
	"@items": markCompanion, "@next": markCompanion, "@first": markCompanion,
	"@tz": markCompanion, "@fold": markCompanion,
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
