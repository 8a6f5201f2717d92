package codec

import (
	"math"

	"pgjsonb-storaged/codec/pickle"
	"pgjsonb-storaged/internal/zodb"
)

// A slot is a value on the parser's stack, with the lead it begins at, if any.
type slot struct {
	node nodeID
	lead uint32 // index into graph.leads; 0 for none
}

type mark struct{ height, lead uint32 }

// A parser runs pickle's stack machine, without recursion and without calling anything.
type parser struct {
	// NoFastPaths makes the parser run every opcode in full. The values must be the same.
	NoFastPaths bool

	graph
	stack  []slot
	marks  []mark
	floor  int // height of the stack at the last MARK
	end    int // position after the opcode being run
	memo   memo
	popped slot // what the last POP took

	// lean keeps only what references are made of, for a record too large for a graph.
	lean bool

	oids       []zodb.OID
	strangeOID bool // a reference names something that is no oid
}

// The nodes that every graph begins with.
const (
	noneNode nodeID = iota + 1
	leanValue
	leanList
	falseNode
	trueNode
)

// parse reads the two pickles of a record.
func (p *parser) parse(record []byte, lean bool) {
	p.lean, p.frames = lean, p.frames[:0]
	p.run(record)
	if len(p.frames) > 0 {
		frames := p.frames
		p.frames = nil
		p.run(withoutFrames(record, frames))
		p.frames = frames
	}
}

func (p *parser) run(record []byte) {
	p.record, p.class, p.state = record, 0, 0
	p.nodes = append(p.nodes[:0], node{}, node{kind: kindNone}, node{kind: kindNone}, node{kind: kindList},
		node{kind: kindBool}, node{kind: kindBool, number: 1})
	p.leads = append(p.leads[:0], lead{})
	p.children, p.decoded, p.oids, p.strangeOID = p.children[:0], p.decoded[:0], p.oids[:0], false
	p.memo.reset()
	if len(record) > maxRecord {
		check(errTooLarge)
	}
	scanner := pickle.NewScanner(record)
	budget := maxOps
	p.class, p.protocols[0] = p.pickle(&scanner, &budget)
	p.classSize = scanner.Pos()
	p.state, p.protocols[1] = p.pickle(&scanner, &budget)
}

// pickle runs up to the next STOP.
func (p *parser) pickle(scanner *pickle.Scanner, budget *int) (value nodeID, protocol byte) {
	p.stack, p.marks, p.floor = p.stack[:0], p.marks[:0], 0
	start := scanner.Pos()
	for previous := pickle.Stop; ; {
		afterPop := previous == pickle.Pop || previous == pickle.PopMark
		if !p.lean && !afterPop && !p.NoFastPaths {
			scanner.Seek(p.commonOps(scanner.Pos(), budget))
		}
		if *budget--; *budget < 0 {
			*budget = p.renewBudget()
		}
		pos := scanner.Pos()
		op, arg, err := scanner.Next()
		check(err)
		switch op {
		case pickle.BinInt, pickle.BinInt1, pickle.BinInt2:
			p.push(p.scalar(kindInt, int64(int32(pickle.Uint(arg)))))
		case pickle.BinPut, pickle.LongBinPut, pickle.Put:
			p.memo.put(memoIndex(op, arg), p.top().node)
		case pickle.Memoize:
			p.memo.put(p.memo.count, p.top().node)
		case pickle.BinGet, pickle.LongBinGet, pickle.Get:
			p.get(memoIndex(op, arg), pos, afterPop)
		case pickle.BinUnicode, pickle.ShortBinUnicode, pickle.BinUnicode8:
			p.push(p.slice(kindUnicode, scanner.Pos(), arg))
		case pickle.BinString, pickle.ShortBinString:
			p.push(p.slice(kindString, scanner.Pos(), arg))
		case pickle.BinBytes, pickle.ShortBinBytes, pickle.BinBytes8:
			p.push(p.slice(kindBytes, scanner.Pos(), arg))
		case pickle.ByteArray8:
			p.push(p.slice(kindByteArray, scanner.Pos(), arg))
		case pickle.Mark:
			p.floor = len(p.stack)
			p.marks = append(p.marks, mark{uint32(p.floor), p.addLead(lead{pos: uint32(pos)})})
		case pickle.Proto:
			if protocol = arg[0]; protocol > pickle.HighestProtocol {
				fail("unknown pickle protocol %d", protocol)
			}
		case pickle.Frame:
			p.frame(pos, pickle.Uint(arg))
		case pickle.Stop:
			if protocol == 0 && !isTextProtocol(p.record[start:pos]) {
				protocol = 1
			}
			return p.pop().node, protocol
		default:
			p.end = scanner.Pos()
			if id := p.atom(op, arg); id != 0 {
				p.push(id)
			} else {
				p.combine(op, arg)
			}
		}
		previous = op
	}
}

// renewBudget lets a lean parse go on for as long as it holds little.
func (p *parser) renewBudget() int {
	if !p.lean || len(p.nodes)+len(p.stack)+len(p.marks) > maxOps {
		check(errTooLarge)
	}
	return maxOps / 16
}

func memoIndex(op pickle.Op, arg []byte) uint32 {
	if op == pickle.BinPut || op == pickle.BinGet {
		return uint32(arg[0])
	}
	index, err := pickle.MemoIndex(op, arg)
	check(err)
	return index
}

// isTextProtocol tells protocol 0 from 1, neither of which announces itself.
func isTextProtocol(opcodes []byte) bool {
	for scanner := pickle.NewScanner(opcodes); !scanner.Done(); {
		if op, _, err := scanner.Next(); err != nil || !op.IsText() {
			return false
		}
	}
	return true
}

func (p *parser) frame(pos int, size uint64) {
	if size > uint64(len(p.record)-pos-frameOpSize) {
		check(pickle.ErrTruncated)
	}
	if !p.lean {
		p.frames = append(p.frames, frame{uint64(pos - frameOpSize*len(p.frames)), size})
	}
}

// atom returns the value of an opcode that takes nothing from the stack, else 0.
func (p *parser) atom(op pickle.Op, arg []byte) nodeID {
	switch op {
	case pickle.None:
		return noneNode
	case pickle.NewTrue, pickle.NewFalse, pickle.Int, pickle.Long, pickle.Long1, pickle.Long4:
		return p.integer(op, arg)
	case pickle.Float, pickle.BinFloat:
		f, err := pickle.ParseFloat(op, arg)
		check(err)
		return p.scalar(kindFloat, int64(math.Float64bits(f)))
	case pickle.String:
		text, err := pickle.ParseString(arg)
		check(err)
		return p.copied(kindString, text)
	case pickle.Unicode:
		text, err := pickle.ParseUnicode(arg)
		check(err)
		return p.copied(kindUnicode, text)
	case pickle.Global:
		return p.global(arg)
	case pickle.Ext1, pickle.Ext2, pickle.Ext4:
		return p.scalar(kindExtension, int64(pickle.Uint(arg)))
	case pickle.PersID:
		return p.reference(p.copied(kindUnicode, arg))
	case pickle.EmptyTuple:
		return p.container(kindTuple, nil)
	case pickle.EmptyList:
		return p.container(kindList, nil)
	case pickle.EmptyDict:
		return p.container(kindDict, nil)
	case pickle.EmptySet:
		return p.container(kindSet, nil)
	}
	return 0
}

func (p *parser) integer(op pickle.Op, arg []byte) nodeID {
	if value, ok := pickle.Bool(op, arg); ok {
		return p.scalar(kindBool, int64(bit(value)))
	}
	if len(arg) <= maxSmallIntSize {
		n, huge, err := pickle.ParseInt(op, arg)
		check(err)
		if huge == nil {
			return p.scalar(kindInt, n)
		}
	}
	id := p.copied(kindBigInt, arg)
	p.nodes[id].op = op
	return id
}

const maxSmallIntSize = len("-9223372036854775808L")

func (p *parser) global(arg []byte) nodeID {
	module, name := pickle.SplitGlobal(arg)
	end := p.end - 1
	return p.parent(kindGlobal, pickle.Global, p.slice(kindUnicode, end-len(name)-1, module), p.slice(kindUnicode, end, name))
}

func (p *parser) add(n node) nodeID {
	p.nodes = append(p.nodes, n)
	return nodeID(len(p.nodes) - 1)
}

func (p *parser) scalar(k kind, number int64) nodeID {
	if p.lean {
		return leanValue
	}
	return p.add(node{kind: k, number: number})
}

// slice makes a node of the bytes of the record that stop at end.
func (p *parser) slice(k kind, end int, data []byte) nodeID {
	if p.lean && len(data) != oidSize {
		return leanValue
	}
	return p.add(node{kind: k, start: uint32(end - len(data)), size: uint32(len(data))})
}

func (p *parser) copied(k kind, data []byte) nodeID {
	if p.lean && len(data) != oidSize {
		return leanValue
	}
	if len(p.decoded)+len(data) > min(2*len(p.record)+repeatAllowance, maxState) {
		check(errTooLarge)
	}
	p.decoded = append(p.decoded, data...)
	return p.add(node{kind: k, decoded: true, start: uint32(len(p.decoded) - len(data)), size: uint32(len(data))})
}

func (p *parser) parent(k kind, op pickle.Op, children ...nodeID) nodeID {
	if p.lean {
		return leanValue
	}
	start := len(p.children)
	p.children = append(p.children, children...)
	return p.add(node{kind: k, op: op, start: uint32(start), size: uint32(len(children))})
}

func (p *parser) addLead(l lead) uint32 {
	if p.lean {
		return 0
	}
	p.leads = append(p.leads, l)
	return uint32(len(p.leads) - 1)
}

func bit(b bool) uint64 {
	if b {
		return 1
	}
	return 0
}
