package codec

import (
	"slices"
	"unicode/utf8"

	"pgjsonb-storaged/codec/pickle"
)

func (p *parser) push(id nodeID) { p.stack = append(p.stack, slot{node: id}) }

func (p *parser) top() slot {
	if len(p.stack) <= p.floor {
		fail("pickle stack underflow")
	}
	return p.stack[len(p.stack)-1]
}

func (p *parser) pop() slot { return p.take(1)[0] }

// take removes n values. They are valid until the next push.
func (p *parser) take(n int) []slot {
	height := len(p.stack) - n
	if height < p.floor {
		fail("pickle stack underflow")
	}
	taken := p.stack[height:]
	p.stack = p.stack[:height]
	return taken
}

// takeMarked removes the last MARK and the values after it.
func (p *parser) takeMarked(closer pickle.Op) (values []slot, lead uint32) {
	if len(p.marks) == 0 {
		fail("%s without a MARK", closer)
	}
	values = p.take(len(p.stack) - p.floor)
	lead = p.marks[len(p.marks)-1].lead
	p.leads[lead].closer, p.leads[lead].number = closer, uint32(len(values))
	p.marks, p.floor = p.marks[:len(p.marks)-1], 0
	if len(p.marks) > 0 {
		p.floor = int(p.marks[len(p.marks)-1].height)
	}
	return values, lead
}

// wrap pushes a value that begins where its first operand does.
func (p *parser) wrap(id nodeID, first slot) {
	p.leads[first.lead].wraps++
	p.stack = append(p.stack, slot{id, first.lead})
}

// get pushes a memoized value. After a POP it stands for what was popped: that
// is how a value that contains itself, yet is built last, is written.
func (p *parser) get(index uint32, pos int, afterPop bool) {
	value := slot{p.memo.get(index), p.addLead(lead{pos: uint32(pos), number: index})}
	if afterPop {
		value.lead = p.popped.lead
		if p.kind(value.node) == kindTuple && p.popped.node != 0 {
			p.leads[value.lead].wraps++
		}
	}
	p.stack = append(p.stack, value)
}

// combine runs an opcode that takes values from the stack.
func (p *parser) combine(op pickle.Op, arg []byte) {
	switch op {
	case pickle.Tuple1, pickle.Tuple2, pickle.Tuple3:
		items := p.take(int(op-pickle.Tuple1) + 1)
		p.wrap(p.container(kindTuple, items), items[0])
	case pickle.Tuple, pickle.List, pickle.Dict, pickle.FrozenSet, pickle.Obj, pickle.Inst:
		items, lead := p.takeMarked(op)
		p.stack = append(p.stack, slot{p.marked(op, arg, items), lead})
	case pickle.Append:
		p.insert(kindList, p.take(1))
	case pickle.SetItem:
		p.insert(kindDict, p.take(2))
	case pickle.Appends:
		items, _ := p.takeMarked(op)
		p.insert(kindList, items)
	case pickle.SetItems:
		items, _ := p.takeMarked(op)
		p.insert(kindDict, items)
	case pickle.AddItems:
		items, _ := p.takeMarked(op)
		p.insert(kindSet, items)
	case pickle.BinPersID:
		id := p.pop()
		p.stack = append(p.stack, slot{p.reference(id.node), id.lead})
	case pickle.Reduce, pickle.NewObj:
		parts := p.take(2)
		p.wrap(p.object(op, parts[0].node, parts[1].node, 0), parts[0])
	case pickle.NewObjEx:
		parts := p.take(3)
		p.wrap(p.object(op, parts[0].node, parts[1].node, parts[2].node), parts[0])
	case pickle.StackGlobal:
		names := p.take(2)
		p.wrap(p.parent(kindGlobal, op, names[0].node, names[1].node), names[0])
	case pickle.Build:
		state := p.pop().node
		if target := p.top().node; !p.lean {
			*p.part(target, partState) = state
		}
	case pickle.Pop, pickle.PopMark:
		if op == pickle.Pop && len(p.stack) > p.floor {
			p.popped = p.pop()
		} else {
			_, lead := p.takeMarked(op)
			p.popped = slot{lead: lead}
		}
	case pickle.Dup:
		p.push(p.top().node)
	default:
		fail("%s has no place in a record", op)
	}
}

func (p *parser) marked(op pickle.Op, arg []byte, items []slot) nodeID {
	switch op {
	case pickle.Tuple:
		return p.container(kindTuple, items)
	case pickle.List:
		return p.container(kindList, items)
	case pickle.Dict:
		return p.container(kindDict, items)
	case pickle.FrozenSet:
		return p.container(kindFrozenSet, items)
	case pickle.Inst:
		return p.object(op, p.global(arg), p.container(kindTuple, items), 0)
	}
	if len(items) == 0 {
		fail("OBJ without a class")
	}
	return p.object(op, items[0].node, p.container(kindTuple, items[1:]), 0)
}

func (p *parser) container(k kind, items []slot) nodeID {
	if p.lean {
		return p.leanContainer(k, items)
	}
	id := p.add(node{kind: k})
	if len(items) > 0 {
		p.extend(id, items)
	}
	return id
}

// extend adds children. It doubles their room when they have to move.
func (p *parser) extend(id nodeID, items []slot) {
	n := &p.nodes[id]
	if n.kind == kindDict && len(items)%2 != 0 {
		fail("dict has a key without a value")
	}
	size := int(n.size) + len(items)
	if size > int(n.number) {
		start, room := len(p.children), max(size, 2*int(n.size))
		p.children = slices.Grow(p.children, room)[:start+room]
		copy(p.children[start:], p.kids(id))
		n.start, n.number = uint32(start), int64(room)
	}
	added := p.children[n.start+n.size:]
	for i, item := range items {
		added[i] = item.node
	}
	n.size = uint32(size)
}

// insert adds items to the container on top of the stack, or to an object that acts as one.
func (p *parser) insert(k kind, items []slot) {
	target := p.top().node
	if p.lean {
		return
	}
	if p.kind(target) != k {
		if k == kindSet {
			fail("ADDITEMS to what is no set")
		}
		part := partAppends
		if k == kindDict {
			part = partItems
		}
		if *p.part(target, part) == 0 {
			added := p.add(node{kind: k})
			*p.part(target, part) = added
		}
		target = *p.part(target, part)
	}
	p.extend(target, items)
}

func (p *parser) part(object nodeID, part int) *nodeID {
	if p.kind(object) != kindObject {
		fail("state or items for what is no instance")
	}
	return &p.kids(object)[part]
}

func (p *parser) object(op pickle.Op, callable, args, keywords nodeID) nodeID {
	if op == pickle.Reduce && !p.lean {
		if id := p.reducedBytes(callable, args); id != 0 {
			return id
		}
	}
	return p.parent(kindObject, op, callable, args, keywords, 0, 0, 0)
}

// reducedBytes recognises Python 3's bytes in the protocols that have no opcode for them.
func (p *parser) reducedBytes(callable, args nodeID) nodeID {
	if p.isEmptyTuple(args) && p.isBuiltin(callable, "bytes") {
		return p.copied(kindBytes, nil)
	}
	pair := p.tuple(args)
	if len(pair) != 2 || !p.isGlobal(callable, "_codecs", "encode") || p.kind(pair[0]) != kindUnicode || !p.equals(pair[1], "latin1") {
		return 0
	}
	text := p.data(pair[0])
	data := make([]byte, 0, len(text))
	for len(text) > 0 {
		r, size := utf8.DecodeRune(text)
		if r > 0xff {
			fail("bytes are spelled with a character beyond Latin-1")
		}
		data, text = append(data, byte(r)), text[size:]
	}
	return p.copied(kindBytes, data)
}

// A memo maps the indexes of PUT and GET to nodes. An index far beyond those
// in use takes no more room than any other.
type memo struct {
	dense  []nodeID
	sparse map[uint32]nodeID
	count  uint32
}

func (m *memo) reset() { m.dense, m.sparse, m.count = m.dense[:0], nil, 0 }

func (m *memo) put(index uint32, id nodeID) {
	if int(index) >= len(m.dense) && index > m.count+256 {
		if m.sparse == nil {
			m.sparse = map[uint32]nodeID{}
		}
		m.count += uint32(bit(m.sparse[index] == 0))
		m.sparse[index] = id
	} else {
		for int(index) >= len(m.dense) {
			m.dense = append(m.dense, 0)
		}
		m.count += uint32(bit(m.dense[index] == 0 && m.sparse[index] == 0))
		m.dense[index] = id
	}
	if len(m.dense) > maxDenseMemo || len(m.sparse) > maxSparseMemo {
		check(errTooLarge)
	}
}

func (m *memo) get(index uint32) nodeID {
	if int(index) < len(m.dense) && m.dense[index] != 0 {
		return m.dense[index]
	}
	id := m.sparse[index]
	if id == 0 {
		fail("GET of %d, which was never PUT", index)
	}
	return id
}
