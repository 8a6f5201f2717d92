package graph

import (
	"slices"
	"unicode/utf8"

	"pgjsonb-storaged/codec/internal/bounds"
	"pgjsonb-storaged/codec/pickle"
)

func (p *Parser) push(id NodeID) { p.stack = append(p.stack, slot{node: id}) }

func (p *Parser) top() slot {
	if len(p.stack) <= p.floor {
		bounds.Fail("pickle stack underflow")
	}
	return p.stack[len(p.stack)-1]
}

func (p *Parser) pop() slot { return p.take(1)[0] }

// take removes n values. They are valid until the next push.
func (p *Parser) take(n int) []slot {
	height := len(p.stack) - n
	if height < p.floor {
		bounds.Fail("pickle stack underflow")
	}
	taken := p.stack[height:]
	p.stack = p.stack[:height]
	return taken
}

// takeMarked removes the last MARK and the values after it.
func (p *Parser) takeMarked(closer pickle.Op) (values []slot, opener uint32) {
	if len(p.marks) == 0 {
		bounds.Fail("%s without a MARK", closer)
	}
	values = p.take(len(p.stack) - p.floor)
	opener = p.marks[len(p.marks)-1].opener
	p.Openers[opener].Closer, p.Openers[opener].Number = closer, uint32(len(values))
	p.marks, p.floor = p.marks[:len(p.marks)-1], 0
	if len(p.marks) > 0 {
		p.floor = int(p.marks[len(p.marks)-1].height)
	}
	return values, opener
}

// wrap pushes a value that begins at the same opcode as its first operand.
func (p *Parser) wrap(id NodeID, first slot) {
	p.Openers[first.opener].Wraps++
	p.stack = append(p.stack, slot{id, first.opener})
}

// get pushes a value from the memo. A GET right after a POP takes the place of
// what was popped. Python writes that for a tuple or an object that is reached
// again through its own items: it builds the value twice, and drops the second.
func (p *Parser) get(index uint32, pos int, afterPop bool) {
	value := slot{p.memo.get(index), p.addOpener(Opener{Pos: uint32(pos), Number: index})}
	if afterPop {
		value.opener = p.popped.opener
		if p.Kind(value.node) == KindTuple && p.popped.node != 0 {
			p.Openers[value.opener].Wraps++
		}
	}
	p.stack = append(p.stack, value)
}

// combine runs an opcode that takes values from the stack.
func (p *Parser) combine(op pickle.Op, arg []byte) {
	switch op {
	case pickle.Tuple1, pickle.Tuple2, pickle.Tuple3:
		items := p.take(int(op-pickle.Tuple1) + 1)
		p.wrap(p.container(KindTuple, items), items[0])
	case pickle.Tuple, pickle.List, pickle.Dict, pickle.FrozenSet, pickle.Obj, pickle.Inst:
		items, opener := p.takeMarked(op)
		p.stack = append(p.stack, slot{p.marked(op, arg, items), opener})
	case pickle.Append:
		p.insert(KindList, p.take(1))
	case pickle.SetItem:
		p.insert(KindDict, p.take(2))
	case pickle.Appends:
		items, _ := p.takeMarked(op)
		p.insert(KindList, items)
	case pickle.SetItems:
		items, _ := p.takeMarked(op)
		p.insert(KindDict, items)
	case pickle.AddItems:
		items, _ := p.takeMarked(op)
		p.insert(KindSet, items)
	case pickle.BinPersID:
		id := p.pop()
		p.stack = append(p.stack, slot{p.reference(id.node), id.opener})
	case pickle.Reduce, pickle.NewObj:
		parts := p.take(2)
		p.wrap(p.object(op, parts[0].node, parts[1].node, 0), parts[0])
	case pickle.NewObjEx:
		parts := p.take(3)
		p.wrap(p.object(op, parts[0].node, parts[1].node, parts[2].node), parts[0])
	case pickle.StackGlobal:
		names := p.take(2)
		p.wrap(p.parent(KindGlobal, op, names[0].node, names[1].node), names[0])
	case pickle.Build:
		state := p.pop().node
		if target := p.top().node; !p.refsOnly {
			*p.part(target, PartState) = state
		}
	case pickle.Pop, pickle.PopMark:
		if op == pickle.Pop && len(p.stack) > p.floor {
			p.popped = p.pop()
		} else {
			_, opener := p.takeMarked(op)
			p.popped = slot{opener: opener}
		}
	case pickle.Dup:
		p.push(p.top().node)
	default:
		bounds.Fail("%s has no place in a record", op)
	}
}

// marked makes the value of an opcode that takes all since the last MARK.
func (p *Parser) marked(op pickle.Op, arg []byte, items []slot) NodeID {
	switch op {
	case pickle.Tuple:
		return p.container(KindTuple, items)
	case pickle.List:
		return p.container(KindList, items)
	case pickle.Dict:
		return p.container(KindDict, items)
	case pickle.FrozenSet:
		return p.container(KindFrozenSet, items)
	case pickle.Inst:
		return p.object(op, p.global(arg), p.container(KindTuple, items), 0)
	}
	if len(items) == 0 {
		bounds.Fail("OBJ without a class")
	}
	return p.object(op, items[0].node, p.container(KindTuple, items[1:]), 0)
}

func (p *Parser) container(k Kind, items []slot) NodeID {
	if p.refsOnly {
		return p.refsOnlyContainer(k, items)
	}
	id := p.add(Node{Kind: k})
	if len(items) > 0 {
		p.extend(id, items)
	}
	return id
}

// extend adds children. It doubles their room when they have to move.
func (p *Parser) extend(id NodeID, items []slot) {
	n := &p.Nodes[id]
	if n.Kind == KindDict && len(items)%2 != 0 {
		bounds.Fail("dict has a key without a value")
	}
	size := int(n.Size) + len(items)
	if size > int(n.Number) {
		start, room := len(p.children), max(size, 2*int(n.Size))
		p.children = slices.Grow(p.children, room)[:start+room]
		copy(p.children[start:], p.Children(id))
		n.start, n.Number = uint32(start), int64(room)
	}
	added := p.children[n.start+n.Size:]
	for i, item := range items {
		added[i] = item.node
	}
	n.Size = uint32(size)
}

// insert adds items to the container on top of the stack, or to an object that acts as one.
func (p *Parser) insert(k Kind, items []slot) {
	target := p.top().node
	if p.refsOnly {
		return
	}
	if p.Kind(target) != k {
		if k == KindSet {
			bounds.Fail("ADDITEMS to what is no set")
		}
		part := PartAppends
		if k == KindDict {
			part = PartItems
		}
		if *p.part(target, part) == 0 {
			added := p.add(Node{Kind: k})
			*p.part(target, part) = added
		}
		target = *p.part(target, part)
	}
	p.extend(target, items)
}

func (p *Parser) part(object NodeID, part int) *NodeID {
	if p.Kind(object) != KindObject {
		bounds.Fail("state or items for what is no instance")
	}
	return &p.Children(object)[part]
}

func (p *Parser) object(op pickle.Op, callable, args, keywords NodeID) NodeID {
	if op == pickle.Reduce && !p.refsOnly {
		if id := p.reducedBytes(callable, args); id != 0 {
			return id
		}
	}
	return p.parent(KindObject, op, callable, args, keywords, 0, 0, 0)
}

// reducedBytes recognises Python 3's bytes in the protocols that have no opcode for them.
func (p *Parser) reducedBytes(callable, args NodeID) NodeID {
	if p.IsEmptyTuple(args) && p.IsBuiltin(callable, "bytes") {
		return p.copied(KindBytes, nil)
	}
	pair := p.Tuple(args)
	if len(pair) != 2 || !p.IsGlobal(callable, "_codecs", "encode") || p.Kind(pair[0]) != KindUnicode || !p.Equals(pair[1], "latin1") {
		return 0
	}
	text := p.Data(pair[0])
	data := make([]byte, 0, len(text))
	for len(text) > 0 {
		r, size := utf8.DecodeRune(text)
		if r > 0xff {
			bounds.Fail("bytes are spelled with a character beyond Latin-1")
		}
		data, text = append(data, byte(r)), text[size:]
	}
	return p.copied(KindBytes, data)
}
