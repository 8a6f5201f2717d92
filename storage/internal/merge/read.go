package merge

import (
	"slices"
	"unicode/utf8"

	"pgjsonb-storaged/codec"
	"pgjsonb-storaged/codec/pickle"
)

type record struct {
	class       class
	meta, state *value
}

// A reader unpickles the three records of a conflict. It knows plain data,
// classes and references, in the binary protocols up to 3 that ZODB writes.
type reader struct {
	// Python makes one object for each class, each very short string and each reference,
	// whichever record it comes from. These maps do the same. Their keys are the
	// value's opcode with its argument, and the result of appendSpelling.
	singletons, refs map[string]*value

	data    []byte
	scanner pickle.Scanner
	opcodes int
	memo    map[uint32]*value // shared by a record's two pickles
	stack   []*value
	marks   []int
}

func newReader() *reader {
	return &reader{singletons: map[string]*value{}, refs: map[string]*value{}, memo: map[uint32]*value{}}
}

func (r *reader) record(data []byte) (rec record, err error) {
	r.data, err = codec.UncompressWithin(data, maxRecordSize)
	if err != nil {
		return rec, unsupported("%v", err)
	}
	if len(r.data) > maxRecordSize { // one that was not compressed
		return rec, unsupported("the record is larger than %d bytes", maxRecordSize)
	}
	r.scanner, r.opcodes = pickle.NewScanner(r.data), 0
	clear(r.memo)
	rec.meta, err = r.load()
	if err != nil {
		return rec, err
	}
	rec.class, err = classOf(rec.meta)
	if err != nil {
		return rec, err
	}
	rec.state, err = r.load()
	if err == nil && !r.scanner.Done() {
		err = unsupported("bytes follow the state")
	}
	return rec, err
}

func (r *reader) load() (*value, error) {
	r.stack = r.stack[:0]
	for {
		start := r.scanner.Pos()
		op, arg, err := r.scanner.Next()
		if err != nil {
			return nil, unsupported("%v", err)
		}
		r.opcodes++
		if r.opcodes > maxOpcodes {
			return nil, unsupported("the record has more than %d opcodes", maxOpcodes)
		}
		if op == pickle.Stop && len(r.stack) == 1 && len(r.marks) == 0 {
			return r.stack[0], nil
		}
		if !r.step(op, arg, r.data[start:r.scanner.Pos()]) {
			return nil, unsupported("%s at byte %d is not plain data", op, start)
		}
	}
}

func (r *reader) step(op pickle.Op, arg, raw []byte) bool {
	switch op {
	case pickle.Proto:
		return arg[0] <= protocol
	case pickle.Mark:
		r.marks = append(r.marks, len(r.stack))
		return true
	case pickle.BinPut, pickle.LongBinPut:
		top := r.top()
		r.memo[uint32(pickle.Uint(arg))] = top
		return top != nil
	case pickle.BinGet, pickle.LongBinGet:
		return r.push(r.memo[uint32(pickle.Uint(arg))])
	case pickle.EmptyTuple:
		return r.push(tuple())
	case pickle.EmptyList:
		return r.push(&value{kind: kindList})
	case pickle.EmptyDict:
		return r.push(&value{kind: kindDict})
	case pickle.Tuple, pickle.Tuple1, pickle.Tuple2, pickle.Tuple3:
		items, ok := r.operands(op)
		return ok && r.push(tuple(slices.Clone(items)...))
	case pickle.Append, pickle.Appends:
		items, ok := r.operands(op)
		return ok && r.extend(kindList, items)
	case pickle.SetItem, pickle.SetItems:
		items, ok := r.operands(op)
		return ok && len(items)%2 == 0 && r.extend(kindDict, items)
	case pickle.BinPersID:
		items, ok := r.operands(op)
		return ok && r.push(r.reference(items[0]))
	}
	v := scalar(op, arg)
	if v == nil {
		return false
	}
	v.raw = raw
	if isSingleton(v) {
		if known := r.singletons[string(raw)]; known != nil {
			return r.push(known)
		}
		r.singletons[string(raw)] = v
	}
	return r.push(v)
}

// scalar returns the value that an opcode makes, or nil if that is not a supported scalar.
func scalar(op pickle.Op, arg []byte) *value {
	if truth, ok := pickle.Bool(op, arg); ok && truth {
		return &value{kind: kindBool, n: 1}
	} else if ok {
		return &value{kind: kindBool}
	}
	switch op {
	case pickle.None:
		return &value{kind: kindNone}
	case pickle.Int, pickle.Long, pickle.BinInt, pickle.BinInt1, pickle.BinInt2, pickle.Long1:
		if n, huge, err := pickle.ParseInt(op, arg); err == nil {
			return &value{kind: kindInt, n: n, huge: huge}
		}
	case pickle.BinFloat:
		if f, err := pickle.ParseFloat(op, arg); err == nil {
			return &value{kind: kindFloat, f: f}
		}
	case pickle.BinUnicode:
		if utf8.Valid(arg) { // Pythons differ about surrogates
			return &value{kind: kindStr, text: arg}
		}
	case pickle.ShortBinBytes, pickle.BinBytes:
		return &value{kind: kindBytes, text: arg}
	case pickle.ShortBinString, pickle.BinString:
		return &value{kind: kindPython2Str, text: arg}
	case pickle.Global:
		return &value{kind: kindClass, text: arg}
	}
	return nil
}

// isSingleton reports whether CPython keeps only one object with this value.
func isSingleton(v *value) bool {
	switch v.kind {
	case kindBytes, kindPython2Str:
		return len(v.text) <= 1
	case kindStr:
		first, size := utf8.DecodeRune(v.text)
		return size == 0 || size == len(v.text) && first <= 0xff
	}
	return v.kind == kindClass
}

// reference returns nil for an id of no known form.
func (r *reader) reference(id *value) *value {
	spelling, ok := appendSpelling(make([]byte, 0, 128), id)
	if !ok {
		return nil
	}
	if known := r.refs[string(spelling)]; known != nil {
		return known
	}
	t, ok := targetOf(id)
	if !ok {
		return nil
	}
	v := &value{kind: kindRef, items: []*value{id}, ref: t}
	r.refs[string(spelling)] = v
	return v
}

// operands pops what op consumes. The next push overwrites them.
func (r *reader) operands(op pickle.Op) ([]*value, bool) {
	start := len(r.stack)
	switch op {
	case pickle.Tuple1, pickle.Append, pickle.BinPersID:
		start--
	case pickle.Tuple2, pickle.SetItem:
		start -= 2
	case pickle.Tuple3:
		start -= 3
	default:
		if len(r.marks) == 0 {
			return nil, false
		}
		start, r.marks = r.floor(), r.marks[:len(r.marks)-1]
	}
	if start < r.floor() {
		return nil, false
	}
	items := r.stack[start:]
	r.stack = r.stack[:start]
	return items, true
}

func (r *reader) extend(k kind, items []*value) bool {
	top := r.top()
	if top == nil || top.kind != k {
		return false
	}
	top.items = append(top.items, items...)
	return true
}

func (r *reader) push(v *value) bool {
	r.stack = append(r.stack, v)
	return v != nil
}

func (r *reader) top() *value {
	if len(r.stack) == r.floor() {
		return nil
	}
	return r.stack[len(r.stack)-1]
}

// floor is the height of the stack at the last mark.
func (r *reader) floor() int {
	if len(r.marks) == 0 {
		return 0
	}
	return r.marks[len(r.marks)-1]
}
