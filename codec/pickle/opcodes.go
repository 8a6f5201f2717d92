// Package pickle reads and writes the opcodes of Python's pickle protocols 0
// to 5. A Scanner splits a pickle into opcodes, the Parse functions read their
// arguments, and the Append functions write what CPython would write.
//
// It builds no objects and runs nothing. A declared length is checked against
// the input before it is used, so no input makes it allocate more than its own
// size.
package pickle

import "fmt"

// An Op is a pickle opcode.
type Op byte

// The opcodes, under pickletools' names, by the protocol that introduced them.
const (
	Mark    Op = '('
	Stop    Op = '.'
	Pop     Op = '0'
	Dup     Op = '2'
	Float   Op = 'F'
	Int     Op = 'I'
	Long    Op = 'L'
	None    Op = 'N'
	PersID  Op = 'P'
	Reduce  Op = 'R'
	String  Op = 'S'
	Unicode Op = 'V'
	Append  Op = 'a'
	Build   Op = 'b'
	Global  Op = 'c'
	Dict    Op = 'd'
	Get     Op = 'g'
	Inst    Op = 'i'
	List    Op = 'l'
	Put     Op = 'p'
	SetItem Op = 's'
	Tuple   Op = 't'

	PopMark        Op = '1' // protocol 1
	BinFloat       Op = 'G'
	BinInt         Op = 'J'
	BinInt1        Op = 'K'
	BinInt2        Op = 'M'
	BinPersID      Op = 'Q'
	BinString      Op = 'T'
	ShortBinString Op = 'U'
	BinUnicode     Op = 'X'
	EmptyDict      Op = '}'
	Appends        Op = 'e'
	BinGet         Op = 'h'
	LongBinGet     Op = 'j'
	EmptyList      Op = ']'
	Obj            Op = 'o'
	BinPut         Op = 'q'
	LongBinPut     Op = 'r'
	EmptyTuple     Op = ')'
	SetItems       Op = 'u'

	Proto    Op = 0x80 // protocol 2
	NewObj   Op = 0x81
	Ext1     Op = 0x82
	Ext2     Op = 0x83
	Ext4     Op = 0x84
	Tuple1   Op = 0x85
	Tuple2   Op = 0x86
	Tuple3   Op = 0x87
	NewTrue  Op = 0x88
	NewFalse Op = 0x89
	Long1    Op = 0x8a
	Long4    Op = 0x8b

	BinBytes      Op = 'B' // protocol 3
	ShortBinBytes Op = 'C'

	ShortBinUnicode Op = 0x8c // protocol 4
	BinUnicode8     Op = 0x8d
	BinBytes8       Op = 0x8e
	EmptySet        Op = 0x8f
	AddItems        Op = 0x90
	FrozenSet       Op = 0x91
	NewObjEx        Op = 0x92
	StackGlobal     Op = 0x93
	Memoize         Op = 0x94
	Frame           Op = 0x95

	ByteArray8     Op = 0x96 // protocol 5
	NextBuffer     Op = 0x97
	ReadOnlyBuffer Op = 0x98
)

// Facts of the format, and this package's one limit.
const (
	HighestProtocol = 5
	BatchSize       = 1000     // items that CPython writes per APPENDS, SETITEMS or ADDITEMS
	FrameTarget     = 64 << 10 // size at which CPython ends a frame
	MaxIntDigits    = 20000    // longest decimal integer that ParseInt reads; the time grows faster than the length
)

// MaxDepth limits nothing.
//
// Deprecated: this package reads one opcode at a time and does not follow
// nesting. A caller that builds values must set and check its own limit.
const MaxDepth = 1000

// An argument says how an opcode's argument is delimited.
type argument uint8

const (
	unknown argument = iota
	fixed            // size bytes
	counted          // a little-endian length of size bytes, then that many
	lines            // size lines
)

type opInfo struct {
	name string
	arg  argument
	size uint8
}

var opInfos = [256]opInfo{
	Mark: {"MARK", fixed, 0}, Stop: {"STOP", fixed, 0}, Pop: {"POP", fixed, 0},
	Dup: {"DUP", fixed, 0}, Float: {"FLOAT", lines, 1}, Int: {"INT", lines, 1},
	Long: {"LONG", lines, 1}, None: {"NONE", fixed, 0}, PersID: {"PERSID", lines, 1},
	Reduce: {"REDUCE", fixed, 0}, String: {"STRING", lines, 1}, Unicode: {"UNICODE", lines, 1},
	Append: {"APPEND", fixed, 0}, Build: {"BUILD", fixed, 0}, Global: {"GLOBAL", lines, 2},
	Dict: {"DICT", fixed, 0}, Get: {"GET", lines, 1}, Inst: {"INST", lines, 2},
	List: {"LIST", fixed, 0}, Put: {"PUT", lines, 1}, SetItem: {"SETITEM", fixed, 0},
	Tuple: {"TUPLE", fixed, 0},

	PopMark: {"POP_MARK", fixed, 0}, BinFloat: {"BINFLOAT", fixed, 8}, BinInt: {"BININT", fixed, 4},
	BinInt1: {"BININT1", fixed, 1}, BinInt2: {"BININT2", fixed, 2}, BinPersID: {"BINPERSID", fixed, 0},
	BinString: {"BINSTRING", counted, 4}, ShortBinString: {"SHORT_BINSTRING", counted, 1},
	BinUnicode: {"BINUNICODE", counted, 4}, EmptyDict: {"EMPTY_DICT", fixed, 0},
	Appends: {"APPENDS", fixed, 0}, BinGet: {"BINGET", fixed, 1}, LongBinGet: {"LONG_BINGET", fixed, 4},
	EmptyList: {"EMPTY_LIST", fixed, 0}, Obj: {"OBJ", fixed, 0}, BinPut: {"BINPUT", fixed, 1},
	LongBinPut: {"LONG_BINPUT", fixed, 4}, EmptyTuple: {"EMPTY_TUPLE", fixed, 0},
	SetItems: {"SETITEMS", fixed, 0},

	Proto: {"PROTO", fixed, 1}, NewObj: {"NEWOBJ", fixed, 0}, Ext1: {"EXT1", fixed, 1},
	Ext2: {"EXT2", fixed, 2}, Ext4: {"EXT4", fixed, 4}, Tuple1: {"TUPLE1", fixed, 0},
	Tuple2: {"TUPLE2", fixed, 0}, Tuple3: {"TUPLE3", fixed, 0}, NewTrue: {"NEWTRUE", fixed, 0},
	NewFalse: {"NEWFALSE", fixed, 0}, Long1: {"LONG1", counted, 1}, Long4: {"LONG4", counted, 4},

	BinBytes: {"BINBYTES", counted, 4}, ShortBinBytes: {"SHORT_BINBYTES", counted, 1},

	ShortBinUnicode: {"SHORT_BINUNICODE", counted, 1}, BinUnicode8: {"BINUNICODE8", counted, 8},
	BinBytes8: {"BINBYTES8", counted, 8}, EmptySet: {"EMPTY_SET", fixed, 0},
	AddItems: {"ADDITEMS", fixed, 0}, FrozenSet: {"FROZENSET", fixed, 0},
	NewObjEx: {"NEWOBJ_EX", fixed, 0}, StackGlobal: {"STACK_GLOBAL", fixed, 0},
	Memoize: {"MEMOIZE", fixed, 0}, Frame: {"FRAME", fixed, 8},

	ByteArray8: {"BYTEARRAY8", counted, 8}, NextBuffer: {"NEXT_BUFFER", fixed, 0},
	ReadOnlyBuffer: {"READONLY_BUFFER", fixed, 0},
}

func (op Op) String() string {
	if name := opInfos[op].name; name != "" {
		return name
	}
	return fmt.Sprintf("opcode 0x%02x", byte(op))
}
