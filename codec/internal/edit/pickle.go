package edit

import (
	"encoding/binary"
	"math/big"
	"slices"

	"pgjsonb-storaged/codec/internal/bounds"
	"pgjsonb-storaged/codec/internal/graph"
	"pgjsonb-storaged/codec/internal/topickle"
	"pgjsonb-storaged/codec/pickle"
)

// A pickler writes pyValues with the types and sharing that they have.
type pickler struct {
	out      []byte
	protocol byte
	memo     map[*pyValue]uint32
	nextMemo uint32
	depth    int
}

// copyClass copies a first pickle as it is. The state will not refer to its memo
// entries, but must number its own after them.
func (p *pickler) copyClass(opcodes []byte) {
	p.out = append(p.out, opcodes...)
	for scanner := pickle.NewScanner(opcodes); !scanner.Done(); {
		op, _, err := scanner.Next()
		bounds.Check(err)
		if graph.IsPut(op) {
			p.nextMemo++
		}
	}
}

func (p *pickler) pickle(v *pyValue, protocol byte) {
	p.protocol, p.memo = protocol, map[*pyValue]uint32{}
	if protocol >= 2 {
		p.out = append(p.out, byte(pickle.Proto), protocol)
	}
	p.value(v)
	p.op(pickle.Stop)
}

func (p *pickler) op(op pickle.Op) { p.out = append(p.out, byte(op)) }

func (p *pickler) numbered(short, long pickle.Op, n uint32) {
	p.out = pickle.AppendShortOrLong(p.out, short, long, n)
}

func (p *pickler) put(v *pyValue) {
	p.memo[v] = p.nextMemo
	p.numbered(pickle.BinPut, pickle.LongBinPut, p.nextMemo)
	p.nextMemo++
}

// wroteGet writes the GET of a value that is in the memo, after the given opcodes.
func (p *pickler) wroteGet(v *pyValue, before ...pickle.Op) bool {
	index, ok := p.memo[v]
	if ok {
		for _, op := range before {
			p.op(op)
		}
		p.numbered(pickle.BinGet, pickle.LongBinGet, index)
	}
	return ok
}

func (p *pickler) values(values []*pyValue) {
	for _, v := range values {
		p.value(v)
	}
}

func (p *pickler) value(v *pyValue) {
	if v.kind > graph.KindBigInt && p.wroteGet(v) {
		return
	}
	p.depth++
	if p.depth > 8*bounds.MaxDepth {
		bounds.Fail("state holds a cycle that Python cannot build")
	}
	switch v.kind {
	case graph.KindTuple, graph.KindFrozenSet:
		p.immutable(v)
	case graph.KindList:
		p.collection(v, &listOps)
	case graph.KindDict:
		p.collection(v, &dictOps)
	case graph.KindSet:
		p.collection(v, &setOps)
	case graph.KindGlobal:
		p.global(v)
	case graph.KindReference:
		p.reference(v.children[0])
	case graph.KindObject:
		p.object(v)
	case graph.KindUnicode, graph.KindString, graph.KindBytes, graph.KindByteArray:
		p.string(v)
	default:
		p.scalar(v)
	}
	p.depth--
}

func (p *pickler) scalar(v *pyValue) {
	switch v.kind {
	case graph.KindNone:
		p.op(pickle.None)
	case graph.KindBool:
		p.boolean(v.number != 0)
	case graph.KindFloat:
		p.out = binary.BigEndian.AppendUint64(append(p.out, byte(pickle.BinFloat)), uint64(v.number))
	case graph.KindExtension:
		p.out = topickle.AppendExtension(p.out, v.number)
	default:
		p.integer(v)
	}
}

func (p *pickler) boolean(b bool) {
	switch {
	case p.protocol < 2 && b:
		p.out = append(p.out, "I01\n"...)
	case p.protocol < 2:
		p.out = append(p.out, "I00\n"...)
	case b:
		p.op(pickle.NewTrue)
	default:
		p.op(pickle.NewFalse)
	}
}

func (p *pickler) integer(v *pyValue) {
	switch {
	case v.data != nil: // it came from a record, and keeps its opcode
		p.out = append(p.out, v.data...)
	case p.protocol < 2 && v.number != int64(int32(v.number)):
		p.out = pickle.AppendDecimal(p.out, pickle.Long, big.NewInt(v.number))
	default:
		p.out = pickle.AppendInt(p.out, v.number)
	}
}

func (p *pickler) string(v *pyValue) {
	size := uint32(len(v.data))
	switch {
	case v.kind == graph.KindUnicode:
		p.out = binary.LittleEndian.AppendUint32(append(p.out, byte(pickle.BinUnicode)), size)
	case v.kind == graph.KindString:
		p.numbered(pickle.ShortBinString, pickle.BinString, size)
	case v.kind == graph.KindByteArray:
		p.out = binary.LittleEndian.AppendUint64(append(p.out, byte(pickle.ByteArray8)), uint64(size))
	case p.protocol >= 3:
		p.numbered(pickle.ShortBinBytes, pickle.BinBytes, size)
	default:
		call := reducedBytesCall(v.data)
		p.object(call)
		p.memo[v] = p.memo[call]
		return
	}
	p.out = append(p.out, v.data...)
	p.put(v)
}

// reducedBytesCall spells bytes for the protocols that have no opcode for them.
func reducedBytesCall(data []byte) *pyValue {
	if len(data) == 0 {
		return newCall("__builtin__", "bytes")
	}
	text := newText("")
	for _, b := range data {
		text.data = pickle.AppendRune(text.data, rune(b))
	}
	return newCall("_codecs", "encode", text, newText("latin1"))
}

// immutable writes a value that is built after its items, which may lead back to it.
func (p *pickler) immutable(v *pyValue) {
	closer, undo := pickle.Tuple, []pickle.Op{pickle.PopMark}
	switch count := len(v.children); {
	case v.kind == graph.KindFrozenSet:
		closer = pickle.FrozenSet
		p.op(pickle.Mark)
	case count == 0:
		p.op(pickle.EmptyTuple)
		return
	case count <= 3 && p.protocol >= 2:
		closer, undo = pickle.Tuple1+pickle.Op(count-1), slices.Repeat([]pickle.Op{pickle.Pop}, count)
	default:
		p.op(pickle.Mark)
	}
	p.values(v.children)
	if !p.wroteGet(v, undo...) {
		p.op(closer)
		p.put(v)
	}
}

// A collection names the opcodes that make and fill a list, dict or set.
type collection struct {
	empty, one, many pickle.Op
	width            int // values in an item
}

var (
	listOps = collection{pickle.EmptyList, pickle.Append, pickle.Appends, 1}
	dictOps = collection{pickle.EmptyDict, pickle.SetItem, pickle.SetItems, 2}
	setOps  = collection{empty: pickle.EmptySet, many: pickle.AddItems, width: 1}
)

func (p *pickler) collection(v *pyValue, c *collection) {
	p.op(c.empty)
	p.put(v)
	p.fill(v, c)
}

func (p *pickler) fill(v *pyValue, c *collection) {
	if v == nil {
		return
	}
	for batch := range slices.Chunk(v.children, c.width*pickle.BatchSize) {
		closer := c.one
		if len(batch) > c.width || c.one == 0 {
			closer = c.many
			p.op(pickle.Mark)
		}
		p.values(batch)
		p.op(closer)
	}
}

func (p *pickler) names(op pickle.Op, global *pyValue) {
	p.op(op)
	for _, name := range global.children {
		p.out = append(append(p.out, name.data...), '\n')
	}
}

func (p *pickler) global(v *pyValue) {
	if v.op == pickle.StackGlobal {
		p.values(v.children)
		p.op(v.op)
	} else {
		p.names(pickle.Global, v)
	}
	p.put(v)
}

func (p *pickler) reference(id *pyValue) {
	if p.protocol == 0 && id.kind == graph.KindUnicode && !slices.Contains(id.data, '\n') {
		p.out = append(append(append(p.out, byte(pickle.PersID)), id.data...), '\n')
		return
	}
	p.value(id)
	p.op(pickle.BinPersID)
}

func (p *pickler) object(v *pyValue) {
	callable, args := v.children[graph.PartCallable], v.children[graph.PartArgs]
	switch v.op {
	case pickle.Inst:
		p.op(pickle.Mark)
		p.values(args.children)
		p.names(v.op, callable)
	case pickle.Obj:
		p.op(pickle.Mark)
		p.value(callable)
		p.values(args.children)
		p.op(v.op)
	default:
		p.value(callable)
		p.value(args)
		if keywords := v.children[graph.PartKeywords]; keywords != nil {
			p.value(keywords)
		}
		p.op(v.op)
	}
	if p.wroteGet(v, pickle.Pop) { // its arguments led back to it, and it was filled there
		return
	}
	p.put(v)
	p.fill(v.children[graph.PartAppends], &listOps)
	p.fill(v.children[graph.PartItems], &dictOps)
	if state := v.children[graph.PartState]; state != nil {
		p.value(state)
		p.op(pickle.Build)
	}
}
