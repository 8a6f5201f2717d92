package zeoproto

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
)

// An Encoding is the first letter of the handshake: how messages are written.
//
// Decoded values are nil, bool, int64, *big.Int (beyond int64), float64, string,
// []byte, Tuple, List, Set, FrozenSet, Dict, Prefix and Unsupported. A Python 2
// str is a []byte; inside a dict it is a string if it is ASCII, as ZODB has it.
//
// All those can be encoded, and also int, uint64, zodb.OID and zodb.TID (eight
// bytes, zero included), and []any, []string and []zodb.OID (lists). Only an
// untyped nil is None: a nil []byte is empty bytes.
type Encoding byte

// The encodings of ZEO 5.
const (
	Pickle  Encoding = 'Z'
	Msgpack Encoding = 'M'
)

const (
	replyMethod = ".reply"
	heartbeatID = int64(-1)

	// A reply's flag, in the place where a call says whether it is one-way.
	flagResult = 0
	flagError  = 2
)

// A Message is one call.
type Message struct {
	ID     any  // to be returned with the reply; loadBefore's is (oid, tid)
	Async  bool // one-way: there is no reply, not even an error
	Method string
	Args   Tuple
}

// IsHeartbeat reports whether the message only keeps the connection alive.
func (m Message) IsHeartbeat() bool { return m.ID == any(heartbeatID) }

// Decode reads the call in a frame. Its []byte values alias the frame.
func (e Encoding) Decode(frame []byte) (Message, error) {
	v, err := e.DecodeValue(frame)
	if err != nil {
		return Message{}, err
	}
	parts, ok := v.(Tuple)
	if !ok || len(parts) != 4 {
		return Message{}, errors.New("decode message: not an (id, flag, method, arguments) tuple")
	}
	m := Message{ID: parts[0]}
	if !hashable(m.ID) {
		return Message{}, fmt.Errorf("decode message: its id is a %s", typeName(m.ID))
	}
	m.Async, ok = asBool(parts[1])
	if !ok {
		return Message{}, fmt.Errorf("decode message: its flag is a %s", typeName(parts[1]))
	}
	m.Method, ok = asText(parts[2])
	if !ok {
		return Message{}, fmt.Errorf("decode message: its method is a %s", typeName(parts[2]))
	}
	m.Args, ok = asSeq(parts[3])
	if !ok && parts[3] != nil {
		return Message{}, fmt.Errorf("decode message: its arguments are a %s", typeName(parts[3]))
	}
	return m, nil
}

// DecodeValue reads whatever value a frame holds. It serves for replies, whose
// last part is a result rather than arguments.
func (e Encoding) DecodeValue(frame []byte) (v any, err error) {
	if e == Msgpack {
		v, err = unpackMsgpack(frame)
	} else {
		v, err = unpickle(frame)
	}
	if err != nil {
		return nil, fmt.Errorf("decode message: %w", err)
	}
	return v, nil
}

// AppendCall appends a one-way call to the client, as a whole frame. It panics
// on an argument that has no encoding: that is a bug in the caller, and a
// skipped invalidation would leave the client with stale data.
func (e Encoding) AppendCall(buf []byte, method string, args ...any) []byte {
	buf, err := e.appendMessage(buf, 0, true, method, Tuple(args))
	if err != nil {
		panic(fmt.Sprintf("zeoproto: encode a call: %v", err))
	}
	return buf
}

// AppendReply appends the result of a call, as a whole frame. A result that has
// no encoding becomes an error reply.
func (e Encoding) AppendReply(buf []byte, id, result any) []byte {
	buf, err := e.appendMessage(buf, id, flagResult, replyMethod, result)
	if err != nil {
		return e.AppendError(buf, id, fmt.Errorf("encode the reply: %w", err))
	}
	return buf
}

// appendMessage returns buf at its old length if it fails.
func (e Encoding) appendMessage(buf []byte, id, flag any, method string, body any) ([]byte, error) {
	start := len(buf)
	out := append(buf, make([]byte, headerSize)...)
	var err error
	message := Tuple{id, flag, method, body}
	if e == Msgpack {
		out, err = appendMsgpack(out, message)
	} else {
		out, err = new(pickler).dump(out, message)
	}
	if err != nil {
		return buf, err
	}
	size := len(out) - start - headerSize
	if int64(size) > math.MaxUint32 {
		return buf, fmt.Errorf("%w: %d bytes", ErrFrameTooLarge, size)
	}
	binary.BigEndian.PutUint32(out[start:], uint32(size))
	return out, nil
}
