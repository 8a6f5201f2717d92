package zeoproto

import (
	"errors"
	"fmt"

	"pgjsonb-storaged/codec/pickle"
	"pgjsonb-storaged/internal/zodb"
)

// ErrBadArgument marks a call whose arguments do not fit its method.
var ErrBadArgument = errors.New("bad argument")

const exceptionsModule = "ZODB.POSException"

// AppendError appends the reply that makes the client raise err's Python
// counterpart, as a whole frame. id is that of a decoded Message.
//
// The stock client has no factory for StorageError: it raises a ServerException
// that holds the class name and the message.
func (e Encoding) AppendError(buf []byte, id any, err error) []byte {
	class, args := exception(err)
	buf, err = e.appendMessage(buf, id, flagError, replyMethod, Tuple{class, args})
	if err != nil {
		panic(fmt.Sprintf("zeoproto: encode an error reply: %v", err))
	}
	return buf
}

// exception returns a class name, and what the client's factory for that class
// expects: the constructor's arguments or the instance's attributes.
func exception(err error) (class string, args any) {
	var (
		missing  *zodb.KeyError
		conflict *zodb.ConflictError
		undo     *zodb.UndoError
	)
	switch {
	case errors.As(err, &conflict) && conflict.Read:
		return exceptionsModule + ".ReadConflictError", conflictAttributes(conflict, "database read conflict error")
	case errors.As(err, &conflict):
		return exceptionsModule + ".ConflictError", conflictAttributes(conflict, "database conflict error")
	case errors.As(err, &undo):
		return exceptionsModule + ".MultipleUndoErrors", undoAttributes(undo)
	case errors.As(err, &missing):
		return exceptionsModule + ".POSKeyError", Tuple{missing.OID}
	case errors.Is(err, zodb.ErrReadOnly):
		return exceptionsModule + ".ReadOnlyError", Tuple{err.Error()}
	case errors.Is(err, zodb.ErrTransaction):
		return exceptionsModule + ".StorageTransactionError", Tuple{err.Error()}
	case errors.Is(err, ErrBadArgument):
		return "builtins.TypeError", Tuple{err.Error()}
	}
	return exceptionsModule + ".StorageError", Tuple{err.Error()}
}

func conflictAttributes(c *zodb.ConflictError, message string) Dict {
	if c.Reason != "" {
		message += ": " + c.Reason
	}
	var class, serials any
	if c.Class != "" {
		class = c.Class
	}
	if c.Committed != 0 || c.Expected != 0 {
		serials = Tuple{c.Committed, c.Expected}
	}
	return Dict{{"message", message}, {"oid", c.OID}, {"class_name", class}, {"serials", serials}}
}

func undoAttributes(u *zodb.UndoError) Dict {
	var failures List
	for _, f := range u.Failures {
		failures = append(failures, Tuple{f.OID, f.Reason})
	}
	if len(failures) == 0 { // Python's constructor needs at least one
		failures = List{Tuple{nil, "the transaction cannot be undone"}}
	}
	return Dict{{"_errs", failures}}
}

// AppendZEO4Refusal appends, as a whole frame, the reply that makes a ZEO 4
// client raise and log a StorageError with the message. Such a client takes a
// result of the form (class, instance) for an error, and knows pickles only.
func AppendZEO4Refusal(buf []byte, id any, message string) []byte {
	// Protocol 2, since ZEO 4 may read with Python 2's own cPickle.
	const class = string(pickle.Global) + exceptionsModule + "\nStorageError\n"
	w := pickler{}
	p := []byte{byte(pickle.Proto), 2, byte(pickle.Mark)}
	if _, ok := id.(int64); !ok { // ZEO 4 numbers its calls
		id = 0
	}
	for _, part := range []any{id, flagResult, replyMethod} {
		p = w.value(p, part)
	}
	p = w.value(append(p, class+class...), Tuple{message})
	p = append(p, byte(pickle.Reduce), byte(pickle.Tuple2), byte(pickle.Tuple), byte(pickle.Stop))
	return AppendFrame(buf, p)
}
