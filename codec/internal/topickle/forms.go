package topickle

// A Form is one of several ways to pickle what has one spelling in JSON.
type Form = uint64

// The forms of an instance.
const (
	FormPlain Form = iota // NEWOBJ or REDUCE, as the JSON says
	FormReconstructor
	FormObj
	FormInst
)

// The forms of a time zone that is only an offset.
const (
	FormTimezone Form = iota
	FormPytzUTC
	FormPytzFixed
)

// A Hint tells the learning writer the form of the JSON object at the offset Pos.
type Hint struct {
	Pos  uint32
	Form Form
}
