package zeoproto

import (
	"encoding/binary"
	"fmt"
	"math"
	"math/big"
	"reflect"
	"slices"
	"strings"

	"pgjsonb-storaged/codec/pickle"
	"pgjsonb-storaged/internal/zodb"
)

// The stock client drops its connection at any class but an exception or one
// marked as harmless. These exceptions are in every Python and take any arguments.
var readableClasses = []string{
	"builtins.Exception", "builtins.AssertionError", "builtins.AttributeError", "builtins.IndexError",
	"builtins.KeyError", "builtins.LookupError", "builtins.NotImplementedError", "builtins.RuntimeError",
	"builtins.TypeError", "builtins.ValueError", "builtins.ZeroDivisionError",
}

// A pickler writes protocol 3 with the opcodes that CPython chooses.
type pickler struct {
	forStorage bool // keep sets and instances, and number the memo as ZODB does
	memoSize   int
	err        error
}

func errNoEncoding(t reflect.Type) error { return fmt.Errorf("a Go %v has no encoding", t) }

func (p *pickler) dump(buf []byte, v any) ([]byte, error) {
	buf = p.value(append(buf, byte(pickle.Proto), 3), v)
	return append(buf, byte(pickle.Stop)), p.err
}

func (p *pickler) value(buf []byte, v any) []byte {
	switch v := v.(type) {
	case nil:
		return append(buf, byte(pickle.None))
	case bool:
		if v {
			return append(buf, byte(pickle.NewTrue))
		}
		return append(buf, byte(pickle.NewFalse))
	case int:
		return pickle.AppendInt(buf, int64(v))
	case int64:
		return pickle.AppendInt(buf, v)
	case uint64:
		return pickle.AppendBigInt(buf, new(big.Int).SetUint64(v))
	case *big.Int:
		return pickle.AppendBigInt(buf, v)
	case float64:
		return binary.BigEndian.AppendUint64(append(buf, byte(pickle.BinFloat)), math.Float64bits(v))
	case string:
		return p.str(buf, v)
	case []byte:
		buf = pickle.AppendShortOrLong(buf, pickle.ShortBinBytes, pickle.BinBytes, uint32(len(v)))
		return p.put(append(buf, v...))
	case zodb.OID:
		return p.id(buf, uint64(v))
	case zodb.TID:
		return p.id(buf, uint64(v))
	case Tuple:
		return p.tuple(buf, v)
	case List:
		return pickleList(p, buf, v)
	case []any:
		return pickleList(p, buf, v)
	case []string:
		return pickleList(p, buf, v)
	case []zodb.OID:
		return pickleList(p, buf, v)
	case Dict:
		return p.setItems(p.op(buf, pickle.EmptyDict), v)
	case Set:
		if p.forStorage {
			return p.set(buf, "set", v)
		}
		return pickleList(p, buf, v)
	case FrozenSet:
		if p.forStorage {
			return p.set(buf, "frozenset", v)
		}
		return p.tuple(buf, v)
	case Prefix:
		path := strings.Split(string(v), "/")
		buf = p.op(p.tuple(p.global(buf, prefixModule, prefixName), nil), pickle.NewObj)
		return append(p.value(buf, Dict{{"length", len(path)}, {"path", path}}), byte(pickle.Build))
	case Unsupported:
		if v.construction != nil && (p.forStorage || clientCanRead(v)) {
			return p.construction(buf, v.construction)
		}
		return p.str(buf, v.String())
	}
	p.err = errNoEncoding(reflect.TypeOf(v))
	return buf
}

// clientCanRead reports whether u is one of readableClasses, or a plain call of one.
func clientCanRead(u Unsupported) bool {
	r := u.construction
	if r.op == pickle.Reduce && len(r.appended)+len(r.assigned)+len(r.states) == 0 {
		u, _ = r.callable.(Unsupported)
	}
	return u.construction.op == pickle.Global && slices.Contains(readableClasses, u.Class)
}

func (p *pickler) construction(buf []byte, r *construction) []byte {
	switch r.op {
	case pickle.Global:
		return p.global(buf, r.module, r.name)
	case pickle.Obj:
		buf = p.value(append(buf, byte(pickle.Mark)), r.callable)
		for _, arg := range r.args {
			buf = p.value(buf, arg)
		}
	default:
		buf = p.tuple(p.value(buf, r.callable), r.args)
	}
	buf = p.setItems(pickleAppends(p, p.op(buf, r.op), r.appended), r.assigned)
	for _, state := range r.states {
		buf = append(p.value(buf, state), byte(pickle.Build))
	}
	return buf
}

func (p *pickler) global(buf []byte, module, name string) []byte {
	return p.put(append(append(buf, byte(pickle.Global)), module+"\n"+name+"\n"...))
}

func (p *pickler) set(buf []byte, class string, members []any) []byte {
	return p.op(p.tuple(p.global(buf, "builtins", class), Tuple{List(members)}), pickle.Reduce)
}

func (p *pickler) tuple(buf []byte, items []any) []byte {
	if len(items) == 0 {
		return append(buf, byte(pickle.EmptyTuple))
	}
	end := pickle.Tuple1 + pickle.Op(len(items)-1)
	if len(items) > 3 {
		buf, end = append(buf, byte(pickle.Mark)), pickle.Tuple
	}
	for _, v := range items {
		buf = p.value(buf, v)
	}
	return p.op(buf, end)
}

func pickleList[T any](p *pickler, buf []byte, items []T) []byte {
	return pickleAppends(p, p.op(buf, pickle.EmptyList), items)
}

func pickleAppends[T any](p *pickler, buf []byte, items []T) []byte {
	if len(items) == 1 {
		return append(p.value(buf, items[0]), byte(pickle.Append))
	}
	for batch := range slices.Chunk(items, pickle.BatchSize) {
		buf = append(buf, byte(pickle.Mark))
		for _, v := range batch {
			buf = p.value(buf, v)
		}
		buf = append(buf, byte(pickle.Appends))
	}
	return buf
}

func (p *pickler) setItems(buf []byte, d Dict) []byte {
	if len(d) == 1 {
		return append(p.value(p.value(buf, d[0].Key), d[0].Value), byte(pickle.SetItem))
	}
	for batch := range slices.Chunk(d, pickle.BatchSize) {
		buf = append(buf, byte(pickle.Mark))
		for _, item := range batch {
			buf = p.value(p.value(buf, item.Key), item.Value)
		}
		buf = append(buf, byte(pickle.SetItems))
	}
	return buf
}

func (p *pickler) str(buf []byte, s string) []byte {
	if !validStr(s) {
		s = repairUTF8(s)
	}
	buf = binary.LittleEndian.AppendUint32(append(buf, byte(pickle.BinUnicode)), uint32(len(s)))
	return p.put(append(buf, s...))
}

func (p *pickler) id(buf []byte, id uint64) []byte {
	return p.put(binary.BigEndian.AppendUint64(append(buf, byte(pickle.ShortBinBytes), 8), id))
}

// op writes an opcode that makes an object.
func (p *pickler) op(buf []byte, op pickle.Op) []byte { return p.put(append(buf, byte(op))) }

// put stores the last value in the memo, as ZODB's pickler would. Messages have no memo.
func (p *pickler) put(buf []byte) []byte {
	if !p.forStorage {
		return buf
	}
	p.memoSize++
	return pickle.AppendShortOrLong(buf, pickle.BinPut, pickle.LongBinPut, uint32(p.memoSize-1))
}
