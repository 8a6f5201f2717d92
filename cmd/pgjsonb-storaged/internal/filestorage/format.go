// Package filestorage reads and writes ZODB's Data.fs and its blob folder. It never
// writes to what it reads, and tells a file that ends early from one that is damaged.
//
// A file is a magic and then transactions. All numbers are big-endian.
//
//	transaction: tid(8) length(8) status(1) three lengths(2 each)
//	             user description extension, records, length(8)
//	record:      oid(8) tid(8) previous record(8) its transaction(8) version length(2) size(8)
//	             the data, or if size is zero the offset(8) of a record that has it
//
// A transaction's length leaves out its repetition at the end. A back pointer of
// zero means that the object does not exist.
//
// ZODB serves a file whose tids do not rise. A Reader renumbers such transactions as
// ZODB's copyTransactionsFrom does: each gets the tid after that of the one before it.
package filestorage

import (
	"encoding/binary"
	"errors"
	"fmt"

	"pgjsonb-storaged/internal/zodb"
)

// A file begins with one of these magic numbers. Python 2 and Python 3 each open only their own.
const (
	MagicPython2 = "FS21"
	MagicPython3 = "FS30"
)

// Start is the offset of the first transaction.
const Start = int64(len(MagicPython3))

const (
	transactionHeaderSize = 23
	recordHeaderSize      = 42
	pointerSize           = 8

	statusUndone  = 'u' // by ZODB before 3.3, in place
	statusVoted   = 'c' // it may still be aborted
	statusesValid = " puc"
)

// ErrCutOff means that the file ends inside a transaction, or with one that has not
// been committed. All before it is whole.
var ErrCutOff = errors.New("the file is cut off in the middle of a transaction")

// A DamageError names the first transaction that cannot be read.
type DamageError struct {
	Offset int64
	Reason string
}

func (e *DamageError) Error() string {
	return fmt.Sprintf("the file is damaged at offset %d: %s", e.Offset, e.Reason)
}

// A Transaction is one commit, without its records' data.
type Transaction struct {
	zodb.Metadata
	FileTID     zodb.TID // as the file has it; TID is higher if the transaction is renumbered
	Offset, End int64
	// Records holds each object once, with the last record that the commit has for it.
	Records []Record

	after      zodb.TID // the transaction before it
	recordsEnd int64    // as far as they have been read
}

// Renumbered reports whether the file's tid was not above that of the transaction before.
func (t *Transaction) Renumbered() bool { return t.TID != t.FileTID }

// A Record says where an object's revision is.
type Record struct {
	OID     zodb.OID
	FileTID zodb.TID // names its blob's file, and may differ from its transaction's
	DataTxn zodb.TID // the earlier revision that it points back to, or zero
	Size    int64    // zero if the object does not exist
	data    int64    // offset
}

type recordHeader struct {
	oid                     zodb.OID
	tid                     zodb.TID
	prev, transaction, size int64
	version                 uint16
	back                    int64 // if size is zero
}

func (h recordHeader) length() int64 {
	if h.size == 0 {
		return recordHeaderSize + pointerSize
	}
	return recordHeaderSize + h.size
}

// number reads a length or an offset. It caps a value that is too large for any file,
// so that adding to it cannot overflow.
func number(b []byte) int64 { return int64(min(binary.BigEndian.Uint64(b), 1<<61)) }
