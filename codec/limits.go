package codec

import "fmt"

// The limits of transcoding. A record past one of them is kept as it is.
// docs/json-format.md states them for users.
const (
	// maxUncompressed is the size up to which a compressed record is read.
	maxUncompressed = 128 << 20

	maxRecord = 1 << 30 // PostgreSQL's limit for one value
	maxOps    = 8 << 20 // opcodes of a record that gets a state

	// JSONB holds 256 MB. It spends at most 20 bytes on a value besides its
	// text, so these two together stay below that.
	maxState  = 64 << 20
	maxTokens = 8 << 20

	maxDepth = 2000 // levels of JSON; PostgreSQL's default stack takes several times as many

	// Shared values are written out at each use while the state stays within
	// repeatFactor times the record plus repeatAllowance.
	repeatFactor    = 32
	repeatAllowance = 1 << 20

	maxName       = 1000     // bytes of a module or a name; a btree entry holds 2704
	maxDenseMemo  = 64 << 20 // memo entries with consecutive numbers
	maxSparseMemo = 1 << 20  // and with others
	maxPooled     = 1 << 20  // size of a record or state whose buffers are kept for the next
)

// At worst, transcoding takes some 170 bytes for each byte of a record, so only
// a few large ones are transcoded at a time.
const largeRecord = 2 << 20

var largeRecords = make(chan struct{}, 2)

// A failure unwinds the recursive passes. It never leaves the package as a panic.
type failure struct{ err error }

func fail(format string, args ...any) {
	panic(failure{fmt.Errorf(format, args...)})
}

func check(err error) {
	if err != nil {
		panic(failure{err})
	}
}

// attempt runs a pass and returns its failure. A fault of our own counts as
// one too, because no record may bring the daemon down.
func attempt(pass func()) (err error) {
	defer func() {
		switch cause := recover().(type) {
		case nil:
		case failure:
			err = cause.err
		default:
			err = fmt.Errorf("%w: %v", errInternal, cause)
		}
	}()
	pass()
	return nil
}
