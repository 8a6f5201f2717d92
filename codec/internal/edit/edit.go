package edit

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode/utf8"

	"pgjsonb-storaged/codec/internal/bounds"
	"pgjsonb-storaged/codec/internal/graph"
	"pgjsonb-storaged/codec/internal/topickle"
)

// An Encoder turns a record into JSON as a store would. It fails if the record is opaque.
type Encoder func(record []byte) (Encoded, error)

// Encoded is what the editor needs to know of a record.
type Encoded struct {
	Pickles   []byte // the record, uncompressed
	Class     graph.Class
	State     []byte // JSON
	Irregular bool   // it has opcodes that no pickler writes, which its graph may lack
}

// State replaces the value at a path in a record's state. codec.Edit describes the
// arguments and results.
func State(encode Encoder, record []byte, path []string, value []byte) (edited []byte, losses []string, err error) {
	source, err := openRecord(encode, record)
	if err != nil {
		return nil, nil, err
	}
	change, err := planChange(source.encoded, path, value)
	if err != nil {
		return nil, nil, err
	}
	if sameJSON(change.old, change.wanted) {
		return record, nil, nil
	}
	for _, unroll := range []bool{false, true} {
		edited, losses, err = change.apply(encode, source, unroll)
		if !errors.Is(err, errReadsDifferently) {
			break
		}
	}
	return edited, losses, err
}

// Class returns the record under another class, with the same state.
func Class(encode Encoder, record []byte, module, name string) ([]byte, error) {
	for _, text := range []string{module, name} {
		if text == "" || len(text) > bounds.MaxName || !utf8.ValidString(text) || strings.ContainsAny(text, "\x00\r\n") {
			return nil, fmt.Errorf("%q is no name for a module or class", text)
		}
	}
	source, err := openRecord(encode, record)
	switch {
	case err != nil:
		return nil, err
	case source.encoded.Class.Name == "":
		return nil, errors.New("record does not begin with a class")
	case source.encoded.Class.Module == module && source.encoded.Class.Name == name:
		return record, nil
	case source.encoded.Irregular:
		return nil, errors.New("record has opcodes that no pickler writes, so its state cannot be kept")
	}
	class, state := valuesOf(source.Graph)
	class = renamedClass(class, module, name)
	var p pickler
	p.pickle(class, source.Protocols[0])
	p.pickle(state, source.Protocols[1])

	result, err := openRecord(encode, p.out)
	if err != nil {
		return nil, fmt.Errorf("record under the new class: %w", err)
	}
	newClass, newState := valuesOf(result.Graph)
	if !newComparison().equal(class, newClass) || !newComparison().equal(state, newState) {
		return nil, fmt.Errorf("%w: the record would change beyond its class", bounds.ErrInternal)
	}
	return p.out, nil
}

// renamedClass returns a copy of a first pickle with another class. The original
// stays as it is, because the state may share its parts.
func renamedClass(class *pyValue, module, name string) *pyValue {
	renamed := class.clone()
	if class.kind == graph.KindTuple && class.children[0].kind >= graph.KindTuple {
		renamed.children[0] = renamedClass(class.children[0], module, name)
		return renamed
	}
	for i, text := range []string{module, name} {
		renamed.children[i] = &pyValue{kind: class.children[i].kind, data: []byte(text)}
	}
	return renamed
}

// An openedRecord is a record that has a state.
type openedRecord struct {
	*graph.Graph
	encoded Encoded
}

func openRecord(encode Encoder, record []byte) (*openedRecord, error) {
	encoded, err := encode(record)
	if err != nil {
		return nil, fmt.Errorf("record is opaque, so it cannot be edited: %w", err)
	}
	g, err := parseGraph(encoded.Pickles)
	return &openedRecord{g, encoded}, err
}

func parseGraph(record []byte) (*graph.Graph, error) {
	p := new(graph.Parser)
	return &p.Graph, bounds.Catch(func() { p.Parse(record, false) })
}

// A change is an edit, worked out on the JSON.
type change struct {
	class       graph.Class
	path        []string
	old, wanted any
	removed     int  // index of the array element that goes, or -1
	replaces    bool // the path had a value and keeps one
}

var errReadsDifferently = errors.New("the record cannot hold this edit")

// apply merges the change into the record, and confirms the result.
func (c *change) apply(encode Encoder, source *openedRecord, unroll bool) (edited []byte, losses []string, err error) {
	base, err := c.plainValue(c.old)
	if err != nil {
		return nil, nil, fmt.Errorf("read the state: %w", err)
	}
	wanted, err := c.plainValue(c.wanted)
	if err != nil {
		return nil, nil, fmt.Errorf("ill-formed value at %s: %w", pathText(c.path), err)
	}
	_, state := valuesOf(source.Graph)
	m := newMerger(source.Graph, state, unroll)
	m.removed, m.pathDepth = c.removed, c.depth()
	var p pickler
	if err := bounds.Catch(func() {
		p.copyClass(source.Record[:source.ClassSize])
		p.pickle(m.merge(state, base, wanted, place{}), source.Protocols[1])
	}); err != nil {
		return nil, nil, fmt.Errorf("ill-formed value at %s: %w", pathText(c.path), err)
	}
	if err := c.confirm(encode, p.out); err != nil {
		return nil, nil, err
	}
	if source.encoded.Irregular {
		m.noteLoss("opcodes that no pickler writes")
	}
	return p.out, m.losses, nil
}

// confirm encodes the edited record, and fails unless that gives the wanted JSON.
func (c *change) confirm(encode Encoder, edited []byte) error {
	encoded, err := encode(edited)
	if err != nil {
		return fmt.Errorf("edited record would be opaque: %w", err)
	}
	stored, err := readJSON(encoded.State)
	if err != nil {
		return err
	}
	if path, found, differs := difference(c.wanted, stored); differs {
		slices.Reverse(path)
		return fmt.Errorf("%w as written: %s would read %.200s", errReadsDifferently, pathText(path), jsonText(found))
	}
	return nil
}

// plainValue returns the Python value that a JSON state gives without a layout.
func (c *change) plainValue(state any) (*pyValue, error) {
	class := graph.Class{Module: "m", Name: "C"} // only a BTrees class affects the state
	if topickle.BTreeClassOf(c.class).Known {
		class = c.class
	}
	var record []byte
	err := bounds.Catch(func() {
		var w topickle.Writer
		w.Load(jsonText(withoutSame(state)))
		record = w.Replay(class, nil)
	})
	if err != nil {
		return nil, err
	}
	g, err := parseGraph(record)
	if err != nil {
		return nil, err
	}
	_, value := valuesOf(g)
	return value, nil
}

// depth counts the Python values that enclose the one being replaced. It puts a
// unique string at the path, and looks for it among the values. It returns
// unknownDepth if that fails, as for a key that is added or a part of a date. Then
// every value that changes counts as enclosing the edit.
func (c *change) depth() int {
	if c.replaces {
		if probed, err := withValue(c.old, c.path, 0, probeText); err == nil {
			if value, err := c.plainValue(probed); err == nil {
				if depth, found := value.depthOf(probeText, map[*pyValue]bool{}); found {
					return depth
				}
			}
		}
	}
	return unknownDepth
}
