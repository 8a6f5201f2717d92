package codec

import (
	"encoding/binary"

	"pgjsonb-storaged/codec/pickle"
)

// commonOps is a short cut through the opcodes that make up nearly all of real
// records. It returns the position of the first that it leaves to the full parser.
func (p *parser) commonOps(pos int, budget *int) int {
	const longest = 5 // opcode and fixed argument
	record, left := p.record, *budget
ops:
	for ; left > 0 && pos+longest <= len(record); left-- {
		code := (*[longest]byte)(record[pos : pos+longest])
		arg, size := binary.LittleEndian.Uint32(code[1:]), longest
		switch op := pickle.Op(code[0]); op {
		case pickle.BinInt, pickle.BinInt1, pickle.BinInt2:
			count := 0
			if size, count = p.intRun(record[pos:], left); count == 0 {
				break ops
			}
			left -= count - 1
		case pickle.Long1:
			if size = 2 + int(code[1]); code[1] > 8 || pos+2+8 > len(record) {
				break ops
			}
			unused := 64 - 8*uint(code[1])
			n := p.pushNew()
			n.kind, n.number = kindInt, int64(binary.LittleEndian.Uint64(record[pos+2:]))<<unused>>unused
		case pickle.EmptyTuple:
			p.pushNew().kind, size = kindTuple, 1
		case pickle.EmptyList:
			p.pushNew().kind, size = kindList, 1
		case pickle.EmptyDict:
			p.pushNew().kind, size = kindDict, 1
		case pickle.Tuple, pickle.Appends, pickle.SetItems, pickle.SetItem, pickle.Append,
			pickle.BinPersID, pickle.Reduce, pickle.NewObj, pickle.Build:
			p.combine(op, nil)
			size = 1
		case pickle.BinUnicode:
			if size += int(arg); size > len(record)-pos {
				break ops
			}
			n := p.pushNew()
			n.kind, n.start, n.size = kindUnicode, uint32(pos+longest), arg
		case pickle.ShortBinBytes:
			if arg, size = arg&0xff, 2+int(arg&0xff); size > len(record)-pos {
				break ops
			}
			n := p.pushNew()
			n.kind, n.start, n.size = kindBytes, uint32(pos+2), arg
		case pickle.Tuple1, pickle.Tuple2, pickle.Tuple3:
			count := uint32(op-pickle.Tuple1) + 1
			first := len(p.stack) - int(count)
			if first < p.floor {
				break ops
			}
			for _, item := range p.stack[first:] {
				p.children = append(p.children, item.node)
			}
			begins := p.stack[first].lead
			p.leads[begins].wraps++
			p.stack, size = p.stack[:first], 1
			n := p.pushNew()
			n.kind, n.start, n.size, n.number = kindTuple, uint32(len(p.children))-count, count, int64(count)
			p.stack[first].lead = begins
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
			p.marks = append(p.marks, mark{uint32(p.floor), p.addLead(lead{pos: uint32(pos)})})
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
			p.stack = append(p.stack, slot{p.memo.dense[arg], uint32(len(p.leads))})
			p.leads = append(p.leads, lead{pos: uint32(pos), number: arg})
		default:
			break ops
		}
		pos += size
	}
	*budget = left
	return pos
}

// pushNew pushes a node for the caller to fill in.
func (p *parser) pushNew() *node {
	p.push(nodeID(len(p.nodes)))
	p.nodes = append(p.nodes, node{})
	return &p.nodes[len(p.nodes)-1]
}

// intRun pushes the integers that code begins with, up to most of them and as
// far as there is room without growing, which keeps its loop free of calls.
func (p *parser) intRun(code []byte, most int) (size, count int) {
	first := len(p.nodes)
	most = min(most, cap(p.nodes)-first, cap(p.stack)-len(p.stack))
	nodes, stack := p.nodes[first:first+most], p.stack[len(p.stack):][:most]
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
		*n = node{}
		n.kind, n.number = kindInt, int64(int32(arg))
		stack[count] = slot{node: nodeID(first + count)}
	}
	p.nodes, p.stack = p.nodes[:first+count], p.stack[:len(p.stack)+count]
	return size, count
}
