package topickle

import (
	"bytes"
	"encoding/binary"
	"math"
	"math/big"
	"math/bits"
	"strconv"

	"pgjsonb-storaged/codec/internal/bounds"
	"pgjsonb-storaged/codec/pickle"
)

func (w *Writer) boolean(b bool) {
	switch {
	case w.flag(w.protocol < 2, w.peek() == pickle.Int):
		w.out = append(w.out, byte(pickle.Int), '0', '0'+byte(bit(b)), '\n')
	case b:
		w.op(pickle.NewTrue)
	default:
		w.op(pickle.NewFalse)
	}
}

func (w *Writer) integer(n int64) {
	var op pickle.Op
	wide := n != int64(int32(n))
	switch {
	case wide && w.wideIntText, !wide && w.protocol == 0:
		op = pickle.Int
	case wide:
		op = w.longOp(8)
	default:
		op = pickle.IntOp(int32(n))
	}
	op = w.chooseOp(op)
	if wide {
		w.wideIntText = op == pickle.Int
	}
	switch op {
	case pickle.BinInt, pickle.BinInt1, pickle.BinInt2:
		w.out = pickle.AppendInt32As(w.out, op, int32(n))
	case pickle.Long1:
		w.out = pickle.AppendLong1(w.out, n)
	default:
		w.long(op, big.NewInt(n))
	}
}

func (w *Writer) longOp(size int) pickle.Op {
	switch {
	case w.protocol < 2:
		return pickle.Long
	case size <= 0xff:
		return pickle.Long1
	}
	return pickle.Long4
}

func (w *Writer) decimal(digits []byte) {
	n, huge, err := pickle.ParseInt(pickle.Int, digits)
	bounds.Check(err)
	if huge == nil {
		w.integer(n)
	} else {
		w.bigInteger(huge)
	}
}

func (w *Writer) bigInteger(n *big.Int) {
	if n.IsInt64() {
		w.integer(n.Int64())
	} else {
		w.long(w.chooseOp(w.longOp(n.BitLen()/8+1)), n)
	}
}

func (w *Writer) long(op pickle.Op, n *big.Int) {
	switch op {
	case pickle.Int, pickle.Long:
		w.out = pickle.AppendDecimal(w.out, op, n)
	default:
		w.counted(op, pickle.AppendLong(nil, n))
	}
}

func (w *Writer) counted(op pickle.Op, data []byte) {
	var ok bool
	w.out, ok = pickle.AppendCounted(w.out, op, data)
	if !ok {
		bounds.Check(bounds.ErrInexact)
	}
}

const pythonNaN = 0x7ff8 << 48

func (w *Writer) float(f float64) {
	if w.flag(w.protocol == 0, w.peek() == pickle.Float) {
		w.floatText(f)
		return
	}
	value := math.Float64bits(f)
	if f == 0 || math.IsNaN(f) { // JSON has neither the sign of one nor the payload of the other
		var observed uint64
		if arg := w.peekArg(); len(arg) == 8 {
			observed = binary.BigEndian.Uint64(arg)
		}
		value ^= bits.Reverse64(w.choose(0, bits.Reverse64(observed^value)))
	}
	w.out = binary.BigEndian.AppendUint64(append(w.out, byte(pickle.BinFloat)), value)
}

func (w *Writer) floatText(f float64) {
	if f == 0 && w.flag(false, bytes.HasPrefix(w.peekArg(), []byte("-"))) {
		f = math.Copysign(0, -1)
	}
	w.line(pickle.Float, &w.floatStyle, pickle.FloatStyles, func(dst []byte, style int) []byte {
		return pickle.AppendFloat(dst, f, style)
	})
}

// line writes a text opcode whose argument Pythons spell in several styles.
func (w *Writer) line(op pickle.Op, habit *uint64, styles uint64, spell func(dst []byte, style int) []byte) {
	observed := *habit
	if w.learning {
		arg := w.peekArg()
		for range styles {
			w.scratch = spell(w.scratch[:0], int(observed))
			if bytes.Equal(w.scratch, arg) {
				break
			}
			observed = (observed + 1) % styles
		}
	}
	*habit = w.choose(*habit, observed) % styles
	w.out = append(spell(append(w.out, byte(op)), int(*habit)), '\n')
}

// AppendExtension appends a copyreg extension code with the shortest opcode that holds it.
func AppendExtension(dst []byte, code int64) []byte {
	op, size := pickle.Ext4, 4
	if code <= 0xff {
		op, size = pickle.Ext1, 1
	} else if code <= 0xffff {
		op, size = pickle.Ext2, 2
	}
	dst = binary.LittleEndian.AppendUint32(append(dst, byte(op)), uint32(code))
	return dst[:len(dst)-4+size]
}

func (w *Writer) specialFloat(name []byte) {
	f, err := strconv.ParseFloat(string(name), 64)
	bounds.Check(err)
	if math.IsNaN(f) {
		f = math.Float64frombits(pythonNaN)
	}
	w.float(f)
}
