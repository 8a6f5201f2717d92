package codec

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode/utf8"
)

// An Encoder turns a record into JSON as a store would. It fails if the record is opaque.
type Encoder func(record []byte) (Encoded, error)

// Encoded is what the editor needs to know of a record.
type Encoded struct {
	Pickles   []byte // the record, uncompressed
	Class     Class
	State     []byte // JSON
	Irregular bool   // it has opcodes that no pickler writes, which its graph may lack
}

// Edit returns the record with the value at a path in its state replaced by
// JSON in the documented markers; a nil value removes the key or array element.
// The steps of the path are keys and indexes of Row.State, as for jsonb's #>.
// The last may be a new key, or "-" to append to an array. An empty path
// replaces the whole state.
//
// All that is off the path unpickles as before, but for what losses names. An
// edit that changes nothing returns record itself; any other is uncompressed.
func Edit(record []byte, path []string, value []byte) (edited []byte, losses []string, err error) {
	return editState(encodeForEdit, record, path, value)
}

// editState is codec.Edit, which says what the arguments and results mean.
func editState(encode Encoder, record []byte, path []string, value []byte) (edited []byte, losses []string, err error) {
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
		if edited, losses, err = change.apply(encode, source, unroll); !errors.Is(err, errUnwanted) {
			break
		}
	}
	return edited, losses, err
}

// SetClass returns the record under another class, with its state and the
// arguments of __getnewargs__ unchanged.
func SetClass(record []byte, module, name string) ([]byte, error) {
	return editClass(encodeForEdit, record, module, name)
}

// encodeForEdit is the editor's Encoder.
func encodeForEdit(record []byte) (Encoded, error) {
	plain, err := Uncompress(record)
	if err != nil {
		return Encoded{}, err
	}
	row, err := encode(plain)
	if row.State == nil {
		return Encoded{}, err
	}
	return Encoded{Pickles: plain, Class: row.class(), State: row.State, Irregular: row.Raw != nil}, nil
}

// editClass is codec.SetClass: it returns the record under another class.
func editClass(encode Encoder, record []byte, module, name string) ([]byte, error) {
	for _, text := range []string{module, name} {
		if text == "" || len(text) > maxName || !utf8.ValidString(text) || strings.ContainsAny(text, "\x00\r\n") {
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
	class, state := valuesOf(source.graph)
	class = renamedClass(class, module, name)
	var p pickler
	p.pickle(class, source.protocols[0])
	p.pickle(state, source.protocols[1])

	result, err := openRecord(encode, p.out)
	if err != nil {
		return nil, fmt.Errorf("record under the new class: %w", err)
	}
	newClass, newState := valuesOf(result.graph)
	if !newComparison().equal(class, newClass) || !newComparison().equal(state, newState) {
		return nil, fmt.Errorf("%w: the record would change beyond its class", errInternal)
	}
	return p.out, nil
}

// renamedClass copies a first pickle, because the state may share its parts.
func renamedClass(class *pyValue, module, name string) *pyValue {
	renamed := class.clone()
	if class.kind == kindTuple && class.kids[0].kind >= kindTuple {
		renamed.kids[0] = renamedClass(class.kids[0], module, name)
		return renamed
	}
	for i, text := range []string{module, name} {
		renamed.kids[i] = &pyValue{kind: class.kids[i].kind, data: []byte(text)}
	}
	return renamed
}

// An openedRecord is a record that has a state.
type openedRecord struct {
	*graph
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

func parseGraph(record []byte) (*graph, error) {
	p := new(parser)
	return &p.graph, attempt(func() { p.parse(record, false) })
}

// A change is an edit, worked out on the JSON.
type change struct {
	class       Class
	path        []string
	old, wanted any
	removed     int  // index of the array element that goes, or -1
	replaces    bool // the path had a value and keeps one
}

var errUnwanted = errors.New("the record cannot hold this edit")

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
	_, state := valuesOf(source.graph)
	m := newMerger(source.graph, state, unroll)
	m.removed, m.pathDepth = c.removed, c.depth()
	var p pickler
	if err := attempt(func() {
		p.copyClass(source.record[:source.classSize])
		p.pickle(m.merge(state, base, wanted, place{}), source.protocols[1])
	}); err != nil {
		return nil, nil, fmt.Errorf("ill-formed value at %s: %w", pathText(c.path), err)
	}
	if err := c.confirm(encode, p.out); err != nil {
		return nil, nil, err
	}
	if source.encoded.Irregular {
		m.lose("opcodes that no pickler writes")
	}
	return p.out, m.losses, nil
}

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
		return fmt.Errorf("%w as written: %s would read %.200s", errUnwanted, pathText(path), jsonText(found))
	}
	return nil
}

// plainValue returns what a state is without a layout.
func (c *change) plainValue(state any) (*pyValue, error) {
	class := Class{Module: "m", Name: "C"} // only a BTrees class affects the state
	if btreeClassOf(c.class).known {
		class = c.class
	}
	var record []byte
	err := attempt(func() {
		var w writer
		w.load(jsonText(withoutSame(state)))
		record = w.replay(class, nil)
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

// depth counts the Python values around the one that is replaced, by putting a
// probe there. If the path ends inside a value, all that changes is around it.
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
	return endlessDepth
}
