package topickle

import (
	"bytes"
	"cmp"
	"slices"
	"strconv"

	"pgjsonb-storaged/codec/internal/bounds"
	"pgjsonb-storaged/codec/internal/graph"
	"pgjsonb-storaged/codec/internal/jsontape"
	"pgjsonb-storaged/codec/pickle"
)

// A position is the role of a value in a pickle, such as a dict's key or an oid.
// The writer keeps habits for each position and predicts what it last saw there.
// So an unusual pickler costs a departure for each position, not for each value.
type position uint8

const (
	positionText position = iota
	positionKey
	positionBytes
	positionOID
	positionTuple
	positionEmptyTuple
	positionItems // the inner tuples of a BTrees state
	positionArgs
	positionReference
	positionList
	positionDict
	positionObject
	positionGlobal
	positionCount
)

// A memoID is a memo index plus one; 0 is none.
type memoID = uint64

// habits are what the writer has seen of the pickler so far.
type habits struct {
	protocol    uint64
	nextMemo    uint64
	skipsPut    [positionCount]bool
	usesStr     [positionCount]bool // Python 2's
	oldModules  bool                // __builtin__ and copy_reg, though the protocol is 3
	wideIntText bool                // INT for what BININT cannot hold
	floatStyle  uint64
	escapeStyle uint64
	instance    Form
	zone        Form
}

// A Writer pickles a tape as CPython's C pickler would, but for the departures
// in its choices. While it learns, it may look at the source only to observe a
// choice: whatever else it took from there would be missing in a replay.
type Writer struct {
	// NoFastPaths makes the writer take every choice one by one. The result must be the same.
	NoFastPaths bool

	fast       bool // the fast paths apply to this pickle
	fastPuts   bool // so do those that write a PUT
	fastReplay bool // so do those that only a replay can take

	jsontape.Tape
	choices
	habits
	btreeClass BTreeClass
	out        []byte
	depth      int
	memoOf     []uint32 // the memoID of each token that was written
	seen       seenValues
	orders     keyOrders
	scratch    []byte
	learned    choices // keeps its buffers for the next record

	wanted   []byte // the record that Reproduces expects
	compared int    // bytes of out that are as wanted

	source     *graph.Graph // empty in a replay
	hints      []Hint
	nextOpener int  // index of the first opener not yet passed
	ownsMark   bool // the value just begun starts with a MARK of its own
}

var noSource graph.Graph

// Load reads the JSON that the next calls of Learn, Replay and Reproduces write.
func (w *Writer) Load(state []byte) {
	w.Tape.NoFastPaths = w.NoFastPaths
	w.Read(state)
	w.seen.reset(len(w.Tokens))
	w.orders.sorted = w.orders.sorted[:0]
}

// Learn appends to header the departures and details that make Replay give the
// source's record. The caller must check that it does.
func (w *Writer) Learn(class graph.Class, source *graph.Graph, hints []Hint, header []byte) []byte {
	w.choices = choices{learning: true, run: longestRun, departures: w.learned.departures[:0], details: w.learned.details[:0]}
	w.source, w.hints, w.wanted = source, hints, nil
	w.record(class)
	w.learned = w.choices
	return w.appendTo(header)
}

// Replay returns the record, in a buffer that the next use overwrites.
func (w *Writer) Replay(class graph.Class, layout []byte) []byte {
	w.choices, w.source, w.hints, w.wanted = replayOf(layout), &noSource, nil, nil
	return w.record(class)
}

// Reproduces reports whether a replay gives wanted, a record without frames. It stops soon after a difference.
func (w *Writer) Reproduces(class graph.Class, layout, wanted []byte) (same bool) {
	w.choices, w.source, w.hints, w.wanted, w.compared = replayOf(layout), &noSource, nil, wanted, 0
	return bounds.Catch(func() { same = bytes.Equal(w.record(class), wanted) }) == nil && same
}

// compare stops the pass if the output so far is not the start of what Reproduces
// wants.
func (w *Writer) compare() {
	if !bytes.HasPrefix(w.wanted[w.compared:], w.out[w.compared:]) {
		bounds.Check(bounds.ErrInexact)
	}
	w.compared = len(w.out)
}

// record writes both pickles.
func (w *Writer) record(class graph.Class) []byte {
	w.habits, w.btreeClass = habits{protocol: 3}, BTreeClassOf(class)
	w.out, w.depth, w.nextOpener = w.out[:0], 0, 1
	w.memoOf = zeroed(w.memoOf, len(w.Tokens))
	w.seen.forget()
	w.orders.reset()

	w.classPickle(class)
	w.beginPickle(1)
	w.value(jsontape.RootToken)
	w.op(pickle.Stop)
	return w.withFrames(w.out, w.source.Frames)
}

func (w *Writer) beginPickle(which int) {
	w.protocol = w.choose(w.protocol, uint64(w.source.Protocols[which]))
	if w.protocol >= 2 {
		w.out = append(w.out, byte(pickle.Proto), byte(w.protocol))
	}
	w.fast = !w.NoFastPaths && w.protocol != 0 // protocol 0 has other opcodes
	w.fastPuts = w.fast && w.protocol <= 3     // later protocols have MEMOIZE
	w.fastReplay = w.fast && !w.learning
}

// The forms of the first pickle.
const (
	classGlobal  Form = iota
	classNamed        // ((module, name), None)
	classLiteral      // anything else, such as a class with arguments for __new__
)

func classForm(g *graph.Graph, class graph.Class) Form {
	switch pair := g.Tuple(g.Class); {
	case class.Name == "":
	case g.Kind(g.Class) == graph.KindGlobal:
		return classGlobal
	case len(pair) == 2 && g.Kind(pair[0]) == graph.KindTuple && g.Kind(pair[1]) == graph.KindNone:
		return classNamed
	}
	return classLiteral
}

func (w *Writer) classPickle(class graph.Class) {
	var observed Form
	if w.learning {
		observed = classForm(w.source, class)
	}
	switch w.choose(classGlobal, observed) {
	case classGlobal:
		w.beginPickle(0)
		w.global(class.Module, class.Name)
	case classNamed:
		w.beginPickle(0)
		w.tuple(0, positionArgs, 2, func() {
			w.tuple(0, positionArgs, 2, func() {
				w.name(class.Module)
				w.name(class.Name)
			})
			w.op(pickle.None)
		})
	default:
		w.out = append(w.out, w.literal(w.source.Record[:w.source.ClassSize])...)
		for scanner := pickle.NewScanner(w.out); !scanner.Done(); {
			op, _, err := scanner.Next()
			bounds.Check(err)
			w.nextMemo += bit(graph.IsPut(op))
		}
		return
	}
	w.op(pickle.Stop)
}

func (w *Writer) op(op pickle.Op) { w.out = append(w.out, byte(op)) }

// ahead returns what the source has after the output so far.
func (w *Writer) ahead() []byte {
	return w.source.Record[min(len(w.out), len(w.source.Record)):]
}

// peek returns the source's next opcode, or 0 in a replay.
func (w *Writer) peek() pickle.Op {
	if record := w.source.Record; len(w.out) < len(record) {
		return pickle.Op(record[len(w.out)])
	}
	return 0
}

// peekArg returns the argument of the source's next opcode, or nil in a replay.
func (w *Writer) peekArg() []byte {
	if !w.learning {
		return nil
	}
	scanner := pickle.NewScanner(w.ahead())
	_, arg, err := scanner.Next()
	if err != nil {
		bounds.Check(bounds.ErrInexact)
	}
	return arg
}

func (w *Writer) chooseOp(predicted pickle.Op) pickle.Op {
	return pickle.Op(w.choose(uint64(predicted), uint64(w.peek())))
}

// peekOpener returns the source's next opcode if that is a GET or a MARK, and
// otherwise nil.
func (w *Writer) peekOpener() *graph.Opener {
	for openers := w.source.Openers; w.nextOpener < len(openers) && int(openers[w.nextOpener].Pos) <= len(w.out); w.nextOpener++ {
		if int(openers[w.nextOpener].Pos) == len(w.out) {
			return &openers[w.nextOpener]
		}
	}
	return nil
}

// form chooses the form of the object at a token.
func (w *Writer) form(at jsontape.TokenID, predicted Form) Form {
	var observed Form
	if len(w.hints) == 0 {
		return w.choose(predicted, observed)
	}
	if i, ok := slices.BinarySearchFunc(w.hints, w.Tokens[at].Pos(), func(h Hint, pos uint32) int { return cmp.Compare(h.Pos, pos) }); ok {
		observed = w.hints[i].Form
	}
	return w.choose(predicted, observed)
}

// value writes the value at a token, and returns the token after it.
func (w *Writer) value(at jsontape.TokenID) jsontape.TokenID {
	t := &w.Tokens[at]
	switch t.Kind {
	case jsontape.TokenInt:
		if !t.IsInt32() || !w.fastInt(t.Int32()) {
			w.integer(t.Int())
		}
	case jsontape.TokenString:
		w.textAt(positionText, at)
	case jsontape.TokenNull:
		w.op(pickle.None)
	case jsontape.TokenBool:
		w.boolean(t.IsTrue())
	case jsontape.TokenFloat:
		f, err := strconv.ParseFloat(string(w.Span(at)), 64)
		bounds.Check(err)
		w.float(f)
	case jsontape.TokenBigInt:
		w.decimal(w.Span(at))
	case jsontape.TokenClass:
		if id := w.seen.values[w.seen.ofToken[t.Original()]].predicted(); id == 0 || !w.fastGet(id) {
			w.nested(t.Original())
		}
	default:
		if id := w.seen.values[w.seen.ofToken[at]].predicted(); id == 0 || !w.fastGet(id) {
			w.nested(at)
		}
		return t.End
	}
	return at + 1
}

// nested writes an array or an object.
func (w *Writer) nested(at jsontape.TokenID) {
	// A tuple that contains itself through a list is written twice, hence twice
	// the limit. One that does so through tuples alone would never end.
	w.depth++
	if w.depth > 2*bounds.MaxDepth || len(w.out) > bounds.MaxRecord {
		bounds.Fail("state holds a cycle that Python cannot build")
	}
	if w.learning && len(w.out) > len(w.source.Record) {
		bounds.Check(bounds.ErrInexact)
	}
	if w.wanted != nil && len(w.out) > 2*w.compared {
		w.compare()
	}
	switch t := &w.Tokens[at]; {
	case t.Kind == jsontape.TokenArray:
		w.listOf(at, at)
	case t.Marker == jsontape.NoMarker:
		w.plainDict(at)
	case t.Marker == jsontape.MarkTuple && t.Count() == 1:
		w.tupleOf(at, positionTuple, at+2)
	default:
		w.marked(at, t.Marker)
	}
	w.depth--
}

// Output returns the pickles written so far, also after a failure.
func (w *Writer) Output() []byte { return w.out }
