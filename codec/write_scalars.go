package codec

import (
	"bytes"
	"encoding/binary"
	"math"
	"math/big"
	"math/bits"
	"strconv"

	"pgjsonb-storaged/codec/pickle"
)

func (w *writer) boolean(b bool) {
	switch {
	case w.flag(w.protocol < 2, w.peek() == pickle.Int):
		w.out = append(w.out, byte(pickle.Int), '0', '0'+byte(bit(b)), '\n')
	case b:
		w.op(pickle.NewTrue)
	default:
		w.op(pickle.NewFalse)
	}
}

func (w *writer) integer(n int64) {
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
	if op = w.chooseOp(op); wide {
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

func (w *writer) longOp(size int) pickle.Op {
	switch {
	case w.protocol < 2:
		return pickle.Long
	case size <= 0xff:
		return pickle.Long1
	}
	return pickle.Long4
}

func (w *writer) decimal(digits []byte) {
	n, huge, err := pickle.ParseInt(pickle.Int, digits)
	check(err)
	if huge == nil {
		w.integer(n)
	} else {
		w.bigInteger(huge)
	}
}

func (w *writer) bigInteger(n *big.Int) {
	if n.IsInt64() {
		w.integer(n.Int64())
	} else {
		w.long(w.chooseOp(w.longOp(n.BitLen()/8+1)), n)
	}
}

func (w *writer) long(op pickle.Op, n *big.Int) {
	switch op {
	case pickle.Int, pickle.Long:
		w.out = pickle.AppendDecimal(w.out, op, n)
	default:
		w.counted(op, pickle.AppendLong(nil, n))
	}
}

func (w *writer) counted(op pickle.Op, data []byte) {
	var ok bool
	if w.out, ok = pickle.AppendCounted(w.out, op, data); !ok {
		check(errInexact)
	}
}

const pythonNaN = 0x7ff8 << 48

func (w *writer) float(f float64) {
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

func (w *writer) floatText(f float64) {
	if f == 0 && w.flag(false, bytes.HasPrefix(w.peekArg(), []byte("-"))) {
		f = math.Copysign(0, -1)
	}
	w.line(pickle.Float, &w.floatStyle, pickle.FloatStyles, func(dst []byte, style int) []byte {
		return pickle.AppendFloat(dst, f, style)
	})
}

// line writes a text opcode whose argument Pythons spell in several styles.
func (w *writer) line(op pickle.Op, habit *uint64, styles uint64, spell func(dst []byte, style int) []byte) {
	observed := *habit
	if w.learning {
		arg := w.peekArg()
		for range styles {
			if w.scratch = spell(w.scratch[:0], int(observed)); bytes.Equal(w.scratch, arg) {
				break
			}
			observed = (observed + 1) % styles
		}
	}
	*habit = w.choose(*habit, observed) % styles
	w.out = append(spell(append(w.out, byte(op)), int(*habit)), '\n')
}

func (w *writer) textAt(s site, at tokenID) {
	entry := w.seen.ofToken[at]
	if entry == 0 {
		entry = w.seen.find(seenText, w.span(at))
		w.seen.ofToken[at] = entry
	}
	switch id := w.seen.values[entry].predicted(); {
	case id-1 <= 0xff && w.isCommonShortGet(byte(id-1)):
		w.run -= getChoices
		w.out = append(w.out, byte(pickle.BinGet), byte(id-1))
	case id != 0 && w.commonGet(id):
	case id == 0 && w.commonString(s, pickle.BinUnicode, w.span(at)):
		w.seen.written(entry, w.memoized(0, w.nextMemo))
	default:
		w.uncommonText(s, entry, w.span(at))
	}
}

// text writes a str. The data must last as long as the tape.
func (w *writer) text(s site, data []byte) {
	entry := w.seen.find(seenText, data)
	if w.seen.values[entry].predicted() == 0 && w.commonString(s, pickle.BinUnicode, data) {
		w.seen.written(entry, w.memoized(0, w.nextMemo))
		return
	}
	w.uncommonText(s, entry, data)
}

func (w *writer) uncommonText(s site, entry seenID, data []byte) {
	if w.recalledEntry(entry) {
		return
	}
	op := pickle.BinUnicode
	switch {
	case w.usesStr[s]:
		op = w.strOp(len(data))
	case w.protocol == 0:
		op = pickle.Unicode
	case w.protocol >= 4 && len(data) <= 0xff:
		op = pickle.ShortBinUnicode
	}
	w.stringOp(s, w.chooseOp(op), data)
	w.seen.written(entry, w.put(0, s))
}

func (w *writer) name(name string) { w.text(siteText, []byte(name)) }

func (w *writer) strOp(size int) pickle.Op {
	switch {
	case w.protocol == 0:
		return pickle.String
	case size <= 0xff:
		return pickle.ShortBinString
	}
	return pickle.BinString
}

func (w *writer) stringOp(s site, op pickle.Op, data []byte) {
	w.usesStr[s] = op == pickle.ShortBinString || op == pickle.BinString || op == pickle.String
	switch op {
	case pickle.String:
		w.out = append(pickle.AppendString(append(w.out, byte(op)), data), '\n')
	case pickle.Unicode:
		w.line(op, &w.escapeStyle, pickle.UnicodeStyles, func(dst []byte, style int) []byte {
			return pickle.AppendUnicode(dst, data, style)
		})
	default:
		w.counted(op, data)
	}
}

// bytes writes bytes, or a Python 2 str that is not text. The data must last as long as the tape.
func (w *writer) bytes(s site, data []byte) { w.bytesEntry(s, w.seen.find(seenBytes, data), data) }

// bytesAt writes the bytes that a JSON string spells.
func (w *writer) bytesAt(s site, at tokenID, decode func(dst, text []byte) ([]byte, error)) {
	entry := w.seen.ofToken[at]
	data := w.seen.values[entry].key
	if entry == 0 {
		data = w.decoded(at, decode)
		entry = w.seen.find(seenBytes, data)
		w.seen.ofToken[at] = entry
	}
	w.bytesEntry(s, entry, data)
}

func (w *writer) bytesEntry(s site, entry seenID, data []byte) {
	if w.seen.values[entry].predicted() == 0 && w.protocol == 3 && len(data) <= 0xff && w.commonString(s, pickle.ShortBinBytes, data) {
		w.seen.written(entry, w.memoized(0, w.nextMemo))
		return
	}
	if w.recalledEntry(entry) {
		return
	}
	op := pickle.BinBytes
	switch {
	case w.usesStr[s]:
		op = w.strOp(len(data))
	case w.protocol < 3:
		op = pickle.Reduce
	case len(data) <= 0xff:
		op = pickle.ShortBinBytes
	}
	observed := w.peek()
	switch observed {
	case pickle.Global, pickle.Get, pickle.BinGet, pickle.LongBinGet:
		observed = pickle.Reduce
	}
	if op = pickle.Op(w.choose(uint64(op), uint64(observed))); op == pickle.Reduce {
		w.reducedBytes(data)
	} else {
		w.stringOp(s, op, data)
	}
	w.seen.written(entry, w.put(0, s))
}

func (w *writer) reducedBytes(data []byte) {
	if len(data) == 0 {
		w.builtin("bytes")
		w.tuple(0, siteArgs, 0, func() {})
	} else {
		w.global("_codecs", "encode")
		w.tuple(0, siteArgs, 2, func() {
			text := make([]byte, 0, 2*len(data))
			for _, b := range data {
				text = pickle.AppendRune(text, rune(b))
			}
			w.text(siteText, text)
			w.name("latin1")
		})
	}
	w.op(pickle.Reduce)
}

func (w *writer) global(module, name string) { w.globalEntry(findGlobal(&w.seen, module, name)) }

func (w *writer) globalEntry(entry seenID) {
	if w.recalledEntry(entry) {
		return
	}
	if w.flag(w.protocol >= 4, w.peek() != pickle.Global) {
		module, name := pickle.SplitGlobal(w.seen.values[entry].key)
		w.text(siteText, module)
		w.text(siteText, name)
		w.op(pickle.StackGlobal)
	} else {
		w.lineOp(pickle.Global, w.seen.values[entry].key)
	}
	w.seen.written(entry, w.put(0, siteGlobal))
}

func (w *writer) lineOp(op pickle.Op, arg []byte) {
	w.out = append(append(append(w.out, byte(op)), arg...), '\n')
}

func (w *writer) builtin(name string) { w.renamed("builtins", "__builtin__", name) }

// renamed writes a global of a module that Python 2 knew by another name.
func (w *writer) renamed(module, oldModule, name string) {
	old := w.oldModules || w.protocol < 3
	observed := old
	if w.peek() == pickle.Global {
		observed = bytes.HasPrefix(w.ahead()[1:], []byte(oldModule+"\n"))
	}
	if w.oldModules = w.flag(old, observed); w.oldModules {
		module = oldModule
	}
	w.global(module, name)
}

// appendExtension appends a copyreg extension code with the shortest opcode that holds it.
func appendExtension(dst []byte, code int64) []byte {
	op, size := pickle.Ext4, 4
	if code <= 0xff {
		op, size = pickle.Ext1, 1
	} else if code <= 0xffff {
		op, size = pickle.Ext2, 2
	}
	dst = binary.LittleEndian.AppendUint32(append(dst, byte(op)), uint32(code))
	return dst[:len(dst)-4+size]
}

func (w *writer) specialFloat(name []byte) {
	f, err := strconv.ParseFloat(string(name), 64)
	check(err)
	if math.IsNaN(f) {
		f = math.Float64frombits(pythonNaN)
	}
	w.float(f)
}
