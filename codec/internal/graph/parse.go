package graph

import (
	"math"

	"pgjsonb-storaged/codec/internal/bounds"
	"pgjsonb-storaged/codec/pickle"
	"pgjsonb-storaged/internal/zodb"
)

// A slot is a value on the parser's stack, with the opener it begins at, if any.
type slot struct {
	node   NodeID
	opener uint32 // index into Graph.Openers; 0 for none
}

type mark struct{ height, opener uint32 }

// A Parser runs pickle's stack machine, without recursion and without calling anything.
type Parser struct {
	// NoFastPaths makes the parser run every opcode in full. The values must be the same.
	NoFastPaths bool

	Graph
	stack  []slot
	marks  []mark
	floor  int // height of the stack at the last MARK
	end    int // position after the opcode being run
	memo   memo
	popped slot // what the last POP took

	// refsOnly keeps only what references are made of, for a record too large for a graph.
	refsOnly bool

	oids        []zodb.OID
	refsUnknown bool // a reference names something that is no oid
}

// The nodes that every graph begins with.
const (
	noneNode     NodeID = iota + 1
	ignoredValue        // with refsOnly, stands for any value that is no part of a reference
	ignoredList         // with refsOnly, stands for any list
	falseNode
	trueNode
)

// Parse reads the two pickles of a record into p.Graph. With refsOnly it builds no
// usable graph and only collects References, which takes far less memory.
func (p *Parser) Parse(record []byte, refsOnly bool) {
	p.refsOnly, p.Frames = refsOnly, p.Frames[:0]
	p.run(record)
	if len(p.Frames) > 0 {
		frames := p.Frames
		p.Frames = nil
		p.run(withoutFrames(record, frames))
		p.Frames = frames
	}
}

func (p *Parser) run(record []byte) {
	p.Record, p.Class, p.State = record, 0, 0
	p.Nodes = append(p.Nodes[:0], Node{}, Node{Kind: KindNone}, Node{Kind: KindNone}, Node{Kind: KindList},
		Node{Kind: KindBool}, Node{Kind: KindBool, Number: 1})
	p.Openers = append(p.Openers[:0], Opener{})
	p.children, p.decoded, p.oids, p.refsUnknown = p.children[:0], p.decoded[:0], p.oids[:0], false
	p.memo.reset()
	if len(record) > bounds.MaxRecord {
		bounds.Check(bounds.ErrTooLarge)
	}
	scanner := pickle.NewScanner(record)
	budget := bounds.MaxOps
	p.Class, p.Protocols[0] = p.pickle(&scanner, &budget)
	p.ClassSize = scanner.Pos()
	p.State, p.Protocols[1] = p.pickle(&scanner, &budget)
}

// pickle runs up to the next STOP.
func (p *Parser) pickle(scanner *pickle.Scanner, budget *int) (value NodeID, protocol byte) {
	p.stack, p.marks, p.floor = p.stack[:0], p.marks[:0], 0
	start := scanner.Pos()
	for previous := pickle.Stop; ; {
		afterPop := previous == pickle.Pop || previous == pickle.PopMark
		if !p.refsOnly && !afterPop && !p.NoFastPaths {
			scanner.Seek(p.fastOps(scanner.Pos(), budget))
		}
		*budget--
		if *budget < 0 {
			*budget = p.renewBudget()
		}
		pos := scanner.Pos()
		op, arg, err := scanner.Next()
		bounds.Check(err)
		switch op {
		case pickle.BinInt, pickle.BinInt1, pickle.BinInt2:
			p.push(p.scalar(KindInt, int64(int32(pickle.Uint(arg)))))
		case pickle.BinPut, pickle.LongBinPut, pickle.Put:
			p.memo.put(MemoIndex(op, arg), p.top().node)
		case pickle.Memoize:
			p.memo.put(p.memo.count, p.top().node)
		case pickle.BinGet, pickle.LongBinGet, pickle.Get:
			p.get(MemoIndex(op, arg), pos, afterPop)
		case pickle.BinUnicode, pickle.ShortBinUnicode, pickle.BinUnicode8:
			p.push(p.slice(KindUnicode, scanner.Pos(), arg))
		case pickle.BinString, pickle.ShortBinString:
			p.push(p.slice(KindString, scanner.Pos(), arg))
		case pickle.BinBytes, pickle.ShortBinBytes, pickle.BinBytes8:
			p.push(p.slice(KindBytes, scanner.Pos(), arg))
		case pickle.ByteArray8:
			p.push(p.slice(KindByteArray, scanner.Pos(), arg))
		case pickle.Mark:
			p.floor = len(p.stack)
			p.marks = append(p.marks, mark{uint32(p.floor), p.addOpener(Opener{Pos: uint32(pos)})})
		case pickle.Proto:
			protocol = arg[0]
			if protocol > pickle.HighestProtocol {
				bounds.Fail("unknown pickle protocol %d", protocol)
			}
		case pickle.Frame:
			p.frame(pos, pickle.Uint(arg))
		case pickle.Stop:
			if protocol == 0 && !isTextProtocol(p.Record[start:pos]) {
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

// renewBudget is called when the budget of opcodes is spent. A parse for
// references alone gets another, as long as it holds few values. Any other parse
// fails.
func (p *Parser) renewBudget() int {
	if !p.refsOnly || len(p.Nodes)+len(p.stack)+len(p.marks) > bounds.MaxOps {
		bounds.Check(bounds.ErrTooLarge)
	}
	return bounds.MaxOps / 16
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

// atom returns the value of an opcode that takes nothing from the stack, else 0.
func (p *Parser) atom(op pickle.Op, arg []byte) NodeID {
	switch op {
	case pickle.None:
		return noneNode
	case pickle.NewTrue, pickle.NewFalse, pickle.Int, pickle.Long, pickle.Long1, pickle.Long4:
		return p.integer(op, arg)
	case pickle.Float, pickle.BinFloat:
		f, err := pickle.ParseFloat(op, arg)
		bounds.Check(err)
		return p.scalar(KindFloat, int64(math.Float64bits(f)))
	case pickle.String:
		text, err := pickle.ParseString(arg)
		bounds.Check(err)
		return p.copied(KindString, text)
	case pickle.Unicode:
		text, err := pickle.ParseUnicode(arg)
		bounds.Check(err)
		return p.copied(KindUnicode, text)
	case pickle.Global:
		return p.global(arg)
	case pickle.Ext1, pickle.Ext2, pickle.Ext4:
		return p.scalar(KindExtension, int64(pickle.Uint(arg)))
	case pickle.PersID:
		return p.reference(p.copied(KindUnicode, arg))
	case pickle.EmptyTuple:
		return p.container(KindTuple, nil)
	case pickle.EmptyList:
		return p.container(KindList, nil)
	case pickle.EmptyDict:
		return p.container(KindDict, nil)
	case pickle.EmptySet:
		return p.container(KindSet, nil)
	}
	return 0
}

func (p *Parser) integer(op pickle.Op, arg []byte) NodeID {
	if value, ok := pickle.Bool(op, arg); ok {
		return p.scalar(KindBool, int64(bit(value)))
	}
	if len(arg) <= maxSmallIntSize {
		n, huge, err := pickle.ParseInt(op, arg)
		bounds.Check(err)
		if huge == nil {
			return p.scalar(KindInt, n)
		}
	}
	id := p.copied(KindBigInt, arg)
	p.Nodes[id].Op = op
	return id
}

const maxSmallIntSize = len("-9223372036854775808L")

func (p *Parser) global(arg []byte) NodeID {
	module, name := pickle.SplitGlobal(arg)
	end := p.end - 1
	return p.parent(KindGlobal, pickle.Global, p.slice(KindUnicode, end-len(name)-1, module), p.slice(KindUnicode, end, name))
}

func (p *Parser) add(n Node) NodeID {
	p.Nodes = append(p.Nodes, n)
	return NodeID(len(p.Nodes) - 1)
}

func (p *Parser) scalar(k Kind, number int64) NodeID {
	if p.refsOnly {
		return ignoredValue
	}
	return p.add(Node{Kind: k, Number: number})
}

// slice makes a node for data, which lies in the record and stops at end.
func (p *Parser) slice(k Kind, end int, data []byte) NodeID {
	if p.refsOnly && len(data) != OIDSize {
		return ignoredValue
	}
	return p.add(Node{Kind: k, start: uint32(end - len(data)), Size: uint32(len(data))})
}

// copied makes a node for data that does not stand in the record as it is.
func (p *Parser) copied(k Kind, data []byte) NodeID {
	if p.refsOnly && len(data) != OIDSize {
		return ignoredValue
	}
	if len(p.decoded)+len(data) > min(2*len(p.Record)+bounds.RepeatAllowance, bounds.MaxState) {
		bounds.Check(bounds.ErrTooLarge)
	}
	p.decoded = append(p.decoded, data...)
	return p.add(Node{Kind: k, decoded: true, start: uint32(len(p.decoded) - len(data)), Size: uint32(len(data))})
}

func (p *Parser) parent(k Kind, op pickle.Op, children ...NodeID) NodeID {
	if p.refsOnly {
		return ignoredValue
	}
	start := len(p.children)
	p.children = append(p.children, children...)
	return p.add(Node{Kind: k, Op: op, start: uint32(start), Size: uint32(len(children))})
}

func (p *Parser) addOpener(l Opener) uint32 {
	if p.refsOnly {
		return 0
	}
	p.Openers = append(p.Openers, l)
	return uint32(len(p.Openers) - 1)
}

// bit returns 1 for true and 0 for false.
func bit(b bool) uint64 {
	if b {
		return 1
	}
	return 0
}
