package bounds

// The limits of transcoding. A record past one of them is kept as it is.
// docs/json-format.md states them for users.
const (
	// MaxUncompressed is the size up to which a compressed record is read.
	MaxUncompressed = 128 << 20

	MaxRecord = 1 << 30 // PostgreSQL's limit for one value
	MaxOps    = 8 << 20 // opcodes of a record that gets a state

	// JSONB holds 256 MB. It spends at most 20 bytes on a value besides its
	// text, so these two together stay below that.
	MaxState  = 64 << 20
	MaxTokens = 8 << 20

	MaxDepth = 2000 // levels of JSON; PostgreSQL's default stack takes several times as many

	// Shared values are written out at each use while the state stays within
	// RepeatFactor times the record plus RepeatAllowance.
	RepeatFactor    = 32
	RepeatAllowance = 1 << 20

	MaxName       = 1000     // bytes of a module or a name; an entry of PostgreSQL's index holds 2704
	MaxDenseMemo  = 64 << 20 // memo entries with consecutive numbers
	MaxSparseMemo = 1 << 20  // memo entries with other numbers
	MaxPooled     = 1 << 20  // size of a record or state whose buffers are kept for the next
)
