package zeoproto

import (
	"errors"
	"fmt"
	"slices"

	"pgjsonb-storaged/codec/pickle"
)

var (
	errStack   = errors.New("the stack lacks an operand")
	errOperand = errors.New("an operand has the wrong type")
)

// A draft is a container or an instance that later opcodes may still add to.
type draft struct {
	// TUPLE, LIST, DICT, EMPTY_SET, FROZENSET, GLOBAL, REDUCE, NEWOBJ or OBJ.
	op pickle.Op
	// The members; keys and values in turn; module and name; or the callable
	// and its arguments as one tuple.
	items []any
	added *additions // to an instance
}

type additions struct{ appended, assigned, states []any }

// An python2Str is a Python 2 str, whose Go type depends on where it ends up.
type python2Str []byte

// An unpickler runs a pickle's stack machine over drafts. After an error, its
// methods return zero values.
type unpickler struct {
	stack  []any
	marks  []int
	memo   map[uint32]any
	shared bool // some value is used twice
	budget budget
	err    error
}

func unpickle(data []byte) (any, error) {
	u := unpickler{stack: make([]any, 0, 12), budget: budgetFor(data)}
	s := pickle.NewScanner(data)
	for {
		at := s.Pos()
		op, arg, err := s.Next()
		if err != nil {
			return nil, err
		}
		if op == pickle.Stop {
			break
		}
		u.step(op, arg)
		if u.err != nil {
			return nil, fmt.Errorf("%s at byte %d: %w", op, at, u.err)
		}
	}
	if len(u.stack) != 1 || len(u.marks) > 0 || !s.Done() {
		return nil, errors.New("not exactly one pickled value")
	}
	f := finisher{budget: budgetFor(data), inPlace: !u.shared}
	v := f.value(u.stack[0], position{})
	return v, f.err
}

func (u *unpickler) step(op pickle.Op, arg []byte) {
	switch op {
	case pickle.Proto:
		if arg[0] > pickle.HighestProtocol {
			u.fail(fmt.Errorf("unknown protocol %d", arg[0]))
		}
	case pickle.Frame:
	case pickle.Mark:
		u.fail(u.budget.spend(1, 0))
		u.marks = append(u.marks, len(u.stack))
	case pickle.Pop:
		u.pop(1)
	case pickle.PopMark:
		u.popMark()
	case pickle.Dup, pickle.Memoize, pickle.Put, pickle.BinPut, pickle.LongBinPut,
		pickle.Get, pickle.BinGet, pickle.LongBinGet:
		u.useMemo(op, arg)

	case pickle.EmptyTuple:
		u.pushDraft(pickle.Tuple, nil)
	case pickle.Tuple1, pickle.Tuple2, pickle.Tuple3:
		u.pushDraft(pickle.Tuple, u.pop(int(op-pickle.Tuple1)+1))
	case pickle.EmptyList:
		u.pushDraft(pickle.List, nil)
	case pickle.EmptyDict:
		u.pushDraft(pickle.Dict, nil)
	case pickle.EmptySet:
		u.pushDraft(op, nil)
	case pickle.Tuple, pickle.List, pickle.FrozenSet:
		u.pushDraft(op, u.popMark())
	case pickle.Dict:
		u.pushDraft(op, u.pairs(u.popMark()))
	case pickle.Append:
		u.add(pickle.List, u.pop(1))
	case pickle.Appends:
		u.add(pickle.List, u.popMark())
	case pickle.SetItem:
		u.add(pickle.Dict, u.pop(2))
	case pickle.SetItems:
		u.add(pickle.Dict, u.pairs(u.popMark()))
	case pickle.AddItems:
		u.add(pickle.EmptySet, u.popMark())
	case pickle.Build:
		u.add(op, u.pop(1))

	case pickle.Global:
		u.push(global(arg))
	case pickle.StackGlobal:
		u.pushDraft(pickle.Global, u.pop(2))
	case pickle.Reduce, pickle.NewObj:
		u.pushDraft(op, u.pop(2))
	case pickle.Inst:
		u.pushInstance(global(arg), u.popMark())
	case pickle.Obj:
		if items := u.popMark(); len(items) > 0 {
			u.pushInstance(items[0], items[1:])
		} else {
			u.fail(errStack)
		}
	default:
		v, err := scalar(op, arg)
		u.fail(err)
		u.push(v)
	}
}

func scalar(op pickle.Op, arg []byte) (any, error) {
	if b, ok := pickle.Bool(op, arg); ok {
		return b, nil
	}
	switch op {
	case pickle.None:
		return nil, nil
	case pickle.Int, pickle.Long, pickle.BinInt, pickle.BinInt1, pickle.BinInt2, pickle.Long1, pickle.Long4:
		if len(arg) > pickle.MaxIntDigits {
			return nil, errors.New("the int is too long")
		}
		n, huge, err := pickle.ParseInt(op, arg)
		if huge != nil {
			return huge, err
		}
		return n, err
	case pickle.Float, pickle.BinFloat:
		return pickle.ParseFloat(op, arg)
	case pickle.ShortBinBytes, pickle.BinBytes, pickle.BinBytes8:
		return arg, nil
	case pickle.ShortBinString, pickle.BinString:
		return python2Str(arg), nil
	case pickle.String:
		b, err := pickle.ParseString(arg)
		return python2Str(b), err
	case pickle.Unicode:
		b, err := pickle.ParseUnicode(arg)
		return string(b), err
	case pickle.ShortBinUnicode, pickle.BinUnicode, pickle.BinUnicode8:
		if s := string(arg); validStr(s) {
			return s, nil
		}
		return nil, errNotUTF8
	}
	return nil, errors.New("ZEO does not use this opcode")
}

func global(arg []byte) *draft {
	module, name := pickle.SplitGlobal(arg)
	return &draft{op: pickle.Global, items: []any{string(module), string(name)}}
}

func (u *unpickler) useMemo(op pickle.Op, arg []byte) {
	index, err := pickle.MemoIndex(op, arg)
	u.fail(err)
	switch op {
	case pickle.Dup:
		u.shared = true
		u.push(u.top())
	case pickle.Get, pickle.BinGet, pickle.LongBinGet:
		v, ok := u.memo[index]
		if !ok {
			u.fail(fmt.Errorf("the memo has no entry %d", index))
		}
		u.shared = true
		u.push(v)
	default:
		if op == pickle.Memoize {
			index = uint32(len(u.memo))
		}
		if u.memo == nil {
			u.memo = map[uint32]any{}
		}
		u.fail(u.budget.spend(1, 0))
		u.memo[index] = u.top()
	}
}

// add gives items to the container of that kind, or to the instance, on top.
func (u *unpickler) add(kind pickle.Op, items []any) {
	d, ok := u.top().(*draft)
	switch {
	case ok && d.op == kind:
		d.items = append(d.items, items...)
		return
	case !ok || kind == pickle.EmptySet || d.op != pickle.Reduce && d.op != pickle.NewObj && d.op != pickle.Obj:
		u.fail(errOperand)
		return
	case d.added == nil:
		d.added = new(additions)
	}
	switch kind {
	case pickle.List:
		d.added.appended = append(d.added.appended, items...)
	case pickle.Dict:
		d.added.assigned = append(d.added.assigned, items...)
	default:
		d.added.states = append(d.added.states, items...)
	}
}

func (u *unpickler) pushInstance(class any, args []any) {
	u.pushDraft(pickle.Obj, []any{class, &draft{op: pickle.Tuple, items: slices.Clone(args)}})
}

func (u *unpickler) pushDraft(op pickle.Op, items []any) {
	u.push(&draft{op: op, items: slices.Clone(items)})
}

func (u *unpickler) push(v any) {
	u.fail(u.budget.spend(1, 0))
	u.stack = append(u.stack, v)
}

// has reports whether n values lie above the last mark, and records an error if not.
func (u *unpickler) has(n int) bool {
	if len(u.marks) > 0 {
		n += u.marks[len(u.marks)-1]
	}
	if len(u.stack) < n {
		u.fail(errStack)
	}
	return u.err == nil
}

func (u *unpickler) top() any {
	if !u.has(1) {
		return nil
	}
	return u.stack[len(u.stack)-1]
}

// pop returns the top n values, which the next push overwrites.
func (u *unpickler) pop(n int) []any {
	if !u.has(n) {
		return nil
	}
	rest := len(u.stack) - n
	items := u.stack[rest:]
	u.stack = u.stack[:rest]
	return items
}

func (u *unpickler) popMark() []any {
	if len(u.marks) == 0 {
		u.fail(errStack)
		return nil
	}
	mark := u.marks[len(u.marks)-1]
	u.marks = u.marks[:len(u.marks)-1]
	return u.pop(len(u.stack) - mark)
}

func (u *unpickler) pairs(items []any) []any {
	if len(items)%2 != 0 {
		u.fail(errStack)
	}
	return items
}

func (u *unpickler) fail(err error) {
	if u.err == nil {
		u.err = err
	}
}
