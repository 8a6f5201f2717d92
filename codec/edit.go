package codec

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"unicode/utf8"
)

// Edit returns the record with the value at a path in its state replaced by
// JSON in the documented markers; a nil value removes the key or array element.
// The steps of the path are keys and indexes of Row.State, as for jsonb's #>.
// The last may be a new key, or "-" to append to an array. An empty path
// replaces the whole state.
//
// All that is off the path unpickles as before, but for what losses names. An
// edit that changes nothing returns record itself; any other is uncompressed.
func Edit(record []byte, path []string, value []byte) (edited []byte, losses []string, err error) {
	source, err := openRecord(record)
	if err != nil {
		return nil, nil, err
	}
	change, err := planChange(source.row, path, value)
	if err != nil {
		return nil, nil, err
	}
	if sameJSON(change.old, change.wanted) {
		return record, nil, nil
	}
	for _, unroll := range []bool{false, true} {
		if edited, losses, err = change.apply(source, unroll); !errors.Is(err, errUnwanted) {
			break
		}
	}
	return edited, losses, err
}

// SetClass returns the record under another class, with its state and the
// arguments of __getnewargs__ unchanged.
func SetClass(record []byte, module, name string) ([]byte, error) {
	for _, text := range []string{module, name} {
		if text == "" || len(text) > maxName || !utf8.ValidString(text) || strings.ContainsAny(text, "\x00\r\n") {
			return nil, fmt.Errorf("%q is no name for a module or class", text)
		}
	}
	source, err := openRecord(record)
	switch {
	case err != nil:
		return nil, err
	case source.row.ClassName == "":
		return nil, errors.New("record does not begin with a class")
	case source.row.ClassMod == module && source.row.ClassName == name:
		return record, nil
	case source.irregular:
		return nil, errors.New("record has opcodes that no pickler writes, so its state cannot be kept")
	}
	class, state := source.values()
	class = renamedClass(class, module, name)
	var p pickler
	p.pickle(class, source.protocols[0])
	p.pickle(state, source.protocols[1])

	result, err := openRecord(p.out)
	if err != nil {
		return nil, fmt.Errorf("record under the new class: %w", err)
	}
	newClass, newState := result.values()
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
	row       Row
	irregular bool // its graph may not hold all that its opcodes do
}

func openRecord(record []byte) (*openedRecord, error) {
	plain, err := Uncompress(record)
	if err != nil {
		return nil, fmt.Errorf("record is opaque, so it cannot be edited: %w", err)
	}
	row, err := encode(plain)
	if row.State == nil {
		return nil, fmt.Errorf("record is opaque, so it cannot be edited: %w", err)
	}
	g, err := parseGraph(plain)
	return &openedRecord{g, row, row.Raw != nil}, err
}

func parseGraph(record []byte) (*graph, error) {
	p := new(parser)
	return &p.graph, attempt(func() { p.parse(record, false) })
}

// A change is an edit, worked out on the JSON.
type change struct {
	row         Row
	path        []string
	old, wanted any
	removed     int  // index of the array element that goes, or -1
	replaces    bool // the path had a value and keeps one
}

var errUnwanted = errors.New("the record cannot hold this edit")

// apply merges the change into the record, and confirms the result.
func (c *change) apply(source *openedRecord, unroll bool) (edited []byte, losses []string, err error) {
	base, err := c.plainValue(c.old)
	if err != nil {
		return nil, nil, fmt.Errorf("read the state: %w", err)
	}
	wanted, err := c.plainValue(c.wanted)
	if err != nil {
		return nil, nil, fmt.Errorf("ill-formed value at %s: %w", pathText(c.path), err)
	}
	_, state := source.values()
	m := newMerger(source.graph, state, unroll)
	m.removed, m.pathDepth = c.removed, c.depth()
	var p pickler
	if err := attempt(func() {
		p.copyClass(source.record[:source.classSize])
		p.pickle(m.merge(state, base, wanted, place{}), source.protocols[1])
	}); err != nil {
		return nil, nil, fmt.Errorf("ill-formed value at %s: %w", pathText(c.path), err)
	}
	if err := c.confirm(p.out); err != nil {
		return nil, nil, err
	}
	if source.irregular {
		m.lose("opcodes that no pickler writes")
	}
	return p.out, m.losses, nil
}

func (c *change) confirm(edited []byte) error {
	row, err := encode(edited)
	if row.State == nil {
		return fmt.Errorf("edited record would be opaque: %w", err)
	}
	stored, err := readJSON(row.State)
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
	row := Row{ClassMod: "m", ClassName: "C", State: jsonText(withoutSame(state))}
	if btreeClassOf(&c.row).known {
		row.ClassMod, row.ClassName = c.row.ClassMod, c.row.ClassName
	}
	record, err := rebuild(row)
	if err != nil {
		return nil, errors.Unwrap(err)
	}
	g, err := parseGraph(record)
	if err != nil {
		return nil, err
	}
	_, value := g.values()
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
