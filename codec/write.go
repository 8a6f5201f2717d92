package codec

import (
	"bytes"
	"cmp"
	"slices"
	"strconv"

	"pgjsonb-storaged/codec/pickle"
)

// A site is a place in a pickle with habits of its own. The writer expects at
// each what it last saw there, so a pickler's dialect costs few departures.
type site uint8

const (
	siteText site = iota
	siteKey
	siteBytes
	siteOID
	siteTuple
	siteEmptyTuple
	siteItems // the inner tuples of a BTrees state
	siteArgs
	siteReference
	siteList
	siteDict
	siteObject
	siteGlobal
	siteCount
)

// A memoID is a memo index plus one; 0 is none.
type memoID = uint64

// habits are what the writer has seen of the pickler so far.
type habits struct {
	protocol    uint64
	nextMemo    uint64
	skipsPut    [siteCount]bool
	usesStr     [siteCount]bool // Python 2's
	oldModules  bool            // __builtin__ and copy_reg, though the protocol is 3
	wideIntText bool            // INT for what BININT cannot hold
	floatStyle  uint64
	escapeStyle uint64
	instance    form
	zone        form
}

// A writer pickles a tape as CPython's C pickler would, but for the departures
// in its choices. While it learns, it may look at the source only to observe a
// choice: whatever else it took from there would be missing in a replay.
type writer struct {
	// NoFastPaths makes the writer take every choice one by one. The result must be the same.
	NoFastPaths bool
	fast        bool // the fast paths apply to this pickle
	fastPuts    bool // so do those that write a PUT
	fastReplay  bool // so do those that only a replay can take

	tape
	choices
	habits
	btreeClass btreeClass
	out        []byte
	depth      int
	memoOf     []uint32 // the memoID of each token that was written
	seen       seenValues
	orders     keyOrders
	scratch    []byte
	learned    choices // keeps its buffers for the next record

	wanted   []byte // by gives
	compared int    // bytes of out that are as wanted

	source   *graph // empty in a replay
	hints    []hint
	lead     int  // index of the first lead not yet passed
	ownsMark bool // the value just begun starts with a MARK of its own
}

var noSource graph

// load reads the state that the next passes write.
func (w *writer) load(state []byte) {
	w.tape.NoFastPaths = w.NoFastPaths
	w.read(state)
	w.seen.reset(len(w.tokens))
	w.orders.sorted = w.orders.sorted[:0]
}

// learn appends to header the layout that makes a replay give the source.
func (w *writer) learn(class Class, source *graph, hints []hint, header []byte) []byte {
	w.choices = choices{learning: true, run: endless, departures: w.learned.departures[:0], details: w.learned.details[:0]}
	w.source, w.hints, w.wanted = source, hints, nil
	w.record(class)
	w.learned = w.choices
	return w.appendTo(header)
}

// replay returns the record, in a buffer that the next use overwrites.
func (w *writer) replay(class Class, layout []byte) []byte {
	w.choices, w.source, w.hints, w.wanted = replayOf(layout), &noSource, nil, nil
	return w.record(class)
}

// gives reports whether a replay gives wanted, a record without frames. It stops soon after a difference.
func (w *writer) gives(class Class, layout, wanted []byte) (same bool) {
	w.choices, w.source, w.hints, w.wanted, w.compared = replayOf(layout), &noSource, nil, wanted, 0
	return attempt(func() { same = bytes.Equal(w.record(class), wanted) }) == nil && same
}

func (w *writer) compare() {
	if !bytes.HasPrefix(w.wanted[w.compared:], w.out[w.compared:]) {
		check(errInexact)
	}
	w.compared = len(w.out)
}

func (w *writer) record(class Class) []byte {
	w.habits, w.btreeClass = habits{protocol: 3}, btreeClassOf(class)
	w.out, w.depth, w.lead = w.out[:0], 0, 1
	w.memoOf = zeroed(w.memoOf, len(w.tokens))
	w.seen.forget()
	w.orders.reset()

	w.classPickle(class)
	w.beginPickle(1)
	w.value(rootToken)
	w.op(pickle.Stop)
	return w.withFrames(w.out, w.source.frames)
}

func (w *writer) beginPickle(which int) {
	if w.protocol = w.choose(w.protocol, uint64(w.source.protocols[which])); w.protocol >= 2 {
		w.out = append(w.out, byte(pickle.Proto), byte(w.protocol))
	}
	w.fast = !w.NoFastPaths && w.protocol != 0 // protocol 0 has other opcodes
	w.fastPuts = w.fast && w.protocol <= 3     // later protocols have MEMOIZE
	w.fastReplay = w.fast && !w.learning
}

// The forms of the first pickle.
const (
	classGlobal  form = iota
	classNamed        // ((module, name), None)
	classLiteral      // anything else, such as a class with arguments for __new__
)

func classForm(g *graph, class Class) form {
	switch pair := g.tuple(g.class); {
	case class.Name == "":
	case g.kind(g.class) == kindGlobal:
		return classGlobal
	case len(pair) == 2 && g.kind(pair[0]) == kindTuple && g.kind(pair[1]) == kindNone:
		return classNamed
	}
	return classLiteral
}

func (w *writer) classPickle(class Class) {
	var observed form
	if w.learning {
		observed = classForm(w.source, class)
	}
	switch w.choose(classGlobal, observed) {
	case classGlobal:
		w.beginPickle(0)
		w.global(class.Module, class.Name)
	case classNamed:
		w.beginPickle(0)
		w.tuple(0, siteArgs, 2, func() {
			w.tuple(0, siteArgs, 2, func() {
				w.name(class.Module)
				w.name(class.Name)
			})
			w.op(pickle.None)
		})
	default:
		w.out = append(w.out, w.literal(w.source.record[:w.source.classSize])...)
		for scanner := pickle.NewScanner(w.out); !scanner.Done(); {
			op, _, err := scanner.Next()
			check(err)
			w.nextMemo += bit(isPut(op))
		}
		return
	}
	w.op(pickle.Stop)
}

func (w *writer) op(op pickle.Op) { w.out = append(w.out, byte(op)) }

// ahead returns what the source has after the output so far.
func (w *writer) ahead() []byte {
	return w.source.record[min(len(w.out), len(w.source.record)):]
}

func (w *writer) peek() pickle.Op {
	if record := w.source.record; len(w.out) < len(record) {
		return pickle.Op(record[len(w.out)])
	}
	return 0
}

func (w *writer) peekArg() []byte {
	if !w.learning {
		return nil
	}
	scanner := pickle.NewScanner(w.ahead())
	_, arg, err := scanner.Next()
	if err != nil {
		check(errInexact)
	}
	return arg
}

func (w *writer) chooseOp(predicted pickle.Op) pickle.Op {
	return pickle.Op(w.choose(uint64(predicted), uint64(w.peek())))
}

func (w *writer) peekLead() *lead {
	for leads := w.source.leads; w.lead < len(leads) && int(leads[w.lead].pos) <= len(w.out); w.lead++ {
		if int(leads[w.lead].pos) == len(w.out) {
			return &leads[w.lead]
		}
	}
	return nil
}

// form chooses the form of the object at a token.
func (w *writer) form(at tokenID, predicted form) form {
	var observed form
	if len(w.hints) == 0 {
		return w.choose(predicted, observed)
	}
	if i, ok := slices.BinarySearchFunc(w.hints, w.tokens[at].pos(), func(h hint, pos uint32) int { return cmp.Compare(h.pos, pos) }); ok {
		observed = w.hints[i].form
	}
	return w.choose(predicted, observed)
}

// value writes the value at a token, and returns the token after it.
func (w *writer) value(at tokenID) tokenID {
	t := &w.tokens[at]
	switch t.kind {
	case tokenInt:
		if !t.isInt32() || !w.commonInt(t.int32()) {
			w.integer(t.int())
		}
	case tokenString:
		w.textAt(siteText, at)
	case tokenNull:
		w.op(pickle.None)
	case tokenBool:
		w.boolean(t.isTrue())
	case tokenFloat:
		f, err := strconv.ParseFloat(string(w.span(at)), 64)
		check(err)
		w.float(f)
	case tokenBigInt:
		w.decimal(w.span(at))
	case tokenClass:
		if id := w.seen.values[w.seen.ofToken[t.original()]].predicted(); id == 0 || !w.commonGet(id) {
			w.nested(t.original())
		}
	default:
		if id := w.seen.values[w.seen.ofToken[at]].predicted(); id == 0 || !w.commonGet(id) {
			w.nested(at)
		}
		return t.end
	}
	return at + 1
}

func (w *writer) nested(at tokenID) {
	// A cycle through a tuple is entered twice. One through tuples alone never ends.
	if w.depth++; w.depth > 2*maxDepth || len(w.out) > maxRecord {
		fail("state holds a cycle that Python cannot build")
	}
	if w.learning && len(w.out) > len(w.source.record) {
		check(errInexact)
	}
	if w.wanted != nil && len(w.out) > 2*w.compared {
		w.compare()
	}
	switch t := &w.tokens[at]; {
	case t.kind == tokenArray:
		w.listOf(at, at)
	case t.marker == noMarker:
		w.plainDict(at)
	case t.marker == markTuple && t.count() == 1:
		w.tupleOf(at, siteTuple, at+2)
	default:
		w.marked(at, t.marker)
	}
	w.depth--
}

// output returns the pickles written so far, also after a failure.
func (w *writer) output() []byte { return w.out }
