package graph

import (
	"encoding/binary"

	"pgjsonb-storaged/codec/pickle"
)

// fastOps is a fast path through the opcodes that make up nearly all of real
// records. It returns the position of the first that it leaves to the full parser.
func (p *Parser) fastOps(pos int, budget *int) int {
	const longest = 5 // opcode and fixed argument
	record, left := p.Record, *budget
ops:
	for ; left > 0 && pos+longest <= len(record); left-- {
		code := (*[longest]byte)(record[pos : pos+longest])
		arg, size := binary.LittleEndian.Uint32(code[1:]), longest
		switch op := pickle.Op(code[0]); op {
		case pickle.BinInt, pickle.BinInt1, pickle.BinInt2:
			count := 0
			size, count = p.fastInts(record[pos:], left)
			if count == 0 {
				break ops
			}
			left -= count - 1
		case pickle.Long1:
			size = 2 + int(code[1])
			if code[1] > 8 || pos+2+8 > len(record) {
				break ops
			}
			unused := 64 - 8*uint(code[1])
			n := p.pushNew()
			n.Kind, n.Number = KindInt, int64(binary.LittleEndian.Uint64(record[pos+2:]))<<unused>>unused
		case pickle.EmptyTuple:
			p.pushNew().Kind, size = KindTuple, 1
		case pickle.EmptyList:
			p.pushNew().Kind, size = KindList, 1
		case pickle.EmptyDict:
			p.pushNew().Kind, size = KindDict, 1
		case pickle.Tuple, pickle.Appends, pickle.SetItems, pickle.SetItem, pickle.Append,
			pickle.BinPersID, pickle.Reduce, pickle.NewObj, pickle.Build:
			p.combine(op, nil)
			size = 1
		case pickle.BinUnicode:
			size += int(arg)
			if size > len(record)-pos {
				break ops
			}
			n := p.pushNew()
			n.Kind, n.start, n.Size = KindUnicode, uint32(pos+longest), arg
		case pickle.ShortBinBytes:
			arg, size = arg&0xff, 2+int(arg&0xff)
			if size > len(record)-pos {
				break ops
			}
			n := p.pushNew()
			n.Kind, n.start, n.Size = KindBytes, uint32(pos+2), arg
		case pickle.Tuple1, pickle.Tuple2, pickle.Tuple3:
			count := uint32(op-pickle.Tuple1) + 1
			first := len(p.stack) - int(count)
			if first < p.floor {
				break ops
			}
			for _, item := range p.stack[first:] {
				p.children = append(p.children, item.node)
			}
			begins := p.stack[first].opener
			p.Openers[begins].Wraps++
			p.stack, size = p.stack[:first], 1
			n := p.pushNew()
			n.Kind, n.start, n.Size, n.Number = KindTuple, uint32(len(p.children))-count, count, int64(count)
			p.stack[first].opener = begins
		case pickle.None:
			p.push(noneNode)
			size = 1
		case pickle.NewFalse:
			p.push(falseNode)
			size = 1
		case pickle.NewTrue:
			p.push(trueNode)
			size = 1
		case pickle.Mark:
			p.floor, size = len(p.stack), 1
			p.marks = append(p.marks, mark{uint32(p.floor), p.addOpener(Opener{Pos: uint32(pos)})})
		case pickle.BinPut:
			arg, size = arg&0xff, 2
			fallthrough
		case pickle.LongBinPut:
			m := &p.memo
			if int(arg) != len(m.dense) || m.sparse != nil || len(p.stack) <= p.floor {
				break ops
			}
			m.dense = append(m.dense, p.stack[len(p.stack)-1].node)
			m.count++
		case pickle.BinGet:
			arg, size = arg&0xff, 2
			fallthrough
		case pickle.LongBinGet:
			if int(arg) >= len(p.memo.dense) || p.memo.dense[arg] == 0 {
				break ops
			}
			p.stack = append(p.stack, slot{p.memo.dense[arg], uint32(len(p.Openers))})
			p.Openers = append(p.Openers, Opener{Pos: uint32(pos), Number: arg})
		default:
			break ops
		}
		pos += size
	}
	*budget = left
	return pos
}

// pushNew pushes a node for the caller to fill in.
func (p *Parser) pushNew() *Node {
	p.push(NodeID(len(p.Nodes)))
	p.Nodes = append(p.Nodes, Node{})
	return &p.Nodes[len(p.Nodes)-1]
}

// fastInts pushes the integers that code begins with, but no more than most. It
// also stops where a slice would have to grow, which keeps its loop free of calls.
func (p *Parser) fastInts(code []byte, most int) (size, count int) {
	first := len(p.Nodes)
	most = min(most, cap(p.Nodes)-first, cap(p.stack)-len(p.stack))
	nodes, stack := p.Nodes[first:first+most], p.stack[len(p.stack):][:most]
	for ; count < len(nodes) && size+5 <= len(code); count++ {
		next := (*[5]byte)(code[size : size+5])
		arg := binary.LittleEndian.Uint32(next[1:])
		if op := pickle.Op(next[0]); op == pickle.BinInt {
			size += 5
		} else if op == pickle.BinInt1 {
			arg, size = arg&0xff, size+2
		} else if op == pickle.BinInt2 {
			arg, size = arg&0xffff, size+3
		} else {
			break
		}
		n := &nodes[count]
		*n = Node{}
		n.Kind, n.Number = KindInt, int64(int32(arg))
		stack[count] = slot{node: NodeID(first + count)}
	}
	p.Nodes, p.stack = p.Nodes[:first+count], p.stack[:len(p.stack)+count]
	return size, count
}
