package codec

import (
	"encoding/binary"

	"pgjsonb-storaged/codec/pickle"
)

// commonOps is a short cut through the opcodes that make up nine tenths of real
// records. It returns the position of the first that it leaves to the full parser.
func (p *parser) commonOps(pos int, budget *int) int {
	const longest = 5 // opcode and fixed argument
	record, nodes, stack, left := p.record, p.nodes, p.stack, *budget
ops:
	for ; left > 0 && pos+longest <= len(record); left-- {
		code := record[pos : pos+longest]
		arg, size := binary.LittleEndian.Uint32(code[1:]), longest
		switch op := pickle.Op(code[0]); op {
		case pickle.BinInt1:
			arg, size = arg&0xff, 2
			fallthrough
		case pickle.BinInt:
			stack = append(stack, slot{node: nodeID(len(nodes))})
			nodes = append(nodes, node{})
			n := &nodes[len(nodes)-1]
			n.kind, n.number = kindInt, int64(int32(arg))
		case pickle.BinUnicode:
			if size += int(arg); size > len(record)-pos {
				break ops
			}
			stack = append(stack, slot{node: nodeID(len(nodes))})
			nodes = append(nodes, node{})
			n := &nodes[len(nodes)-1]
			n.kind, n.start, n.size = kindUnicode, uint32(pos+longest), arg
		case pickle.None:
			stack, size = append(stack, slot{node: noneNode}), 1
		case pickle.Mark:
			p.floor, size = len(stack), 1
			p.marks = append(p.marks, mark{uint32(p.floor), p.addLead(lead{pos: uint32(pos)})})
		case pickle.BinPut:
			arg, size = arg&0xff, 2
			fallthrough
		case pickle.LongBinPut:
			m := &p.memo
			if int(arg) != len(m.dense) || m.sparse != nil || len(stack) <= p.floor {
				break ops
			}
			m.dense = append(m.dense, stack[len(stack)-1].node)
			m.count++
		case pickle.BinGet:
			if arg, size = arg&0xff, 2; int(arg) >= len(p.memo.dense) || p.memo.dense[arg] == 0 {
				break ops
			}
			stack = append(stack, slot{p.memo.dense[arg], uint32(len(p.leads))})
			p.leads = append(p.leads, lead{})
			l := &p.leads[len(p.leads)-1]
			l.pos, l.number = uint32(pos), arg
		default:
			break ops
		}
		pos += size
	}
	p.nodes, p.stack, *budget = nodes, stack, left
	return pos
}
