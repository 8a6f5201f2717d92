package check

import (
	"bytes"
	"encoding/binary"

	"github.com/nlpodyssey/gopickle/pickle"
	"github.com/nlpodyssey/gopickle/types"

	"pgjsonb-storaged/codec"
	"pgjsonb-storaged/internal/zodb"
)

// A stub stands for every class and instance. It accepts all that a pickle can do to one.
type stub struct{}

func (stub) Call(...any) (any, error)  { return stub{}, nil }
func (stub) PyNew(...any) (any, error) { return stub{}, nil }
func (stub) PySetState(any) error      { return nil }
func (stub) Set(_, _ any)              {}
func (stub) Append(any)                {}
func (stub) Add(any)                   {}

// gopickle has its own idea of these classes, and refuses much that Python does with
// them. Under another name of the same length they become stubs, like the rest.
var builtIn = [][2]string{
	{"collections\nOrderedDict\n", "collections\nOrdered____\n"},
	{"__builtin__\nobject\n", "__builtin__\nobjec_\n"},
	{"copy_reg\n_reconstructor\n", "copy_reg\n_reconstructo_\n"},
}

// independentRefs returns a record's references as gopickle finds them, which shares no
// code with the codec. It reports false for a record that gopickle cannot read.
func independentRefs(record []byte) (refs []zodb.OID, ok bool) {
	defer func() { ok = recover() == nil && ok }() // it panics at bytes in a set
	record, err := codec.Uncompress(record)
	if err != nil {
		return nil, false
	}
	for _, names := range builtIn {
		record = bytes.ReplaceAll(record, []byte(names[0]), []byte(names[1]))
	}
	ok = true
	reader := pickle.NewUnpickler(bytes.NewReader(record))
	reader.FindClass = func(_, _ string) (any, error) { return stub{}, nil }
	reader.PersistentLoad = func(id any) (any, error) {
		if pair, isPair := id.(*types.Tuple); isPair && pair.Len() > 0 {
			id = pair.Get(0)
		}
		if text, isText := id.(string); isText {
			id = []byte(text)
		}
		if oid, isBytes := id.([]byte); isBytes && len(oid) == 8 {
			refs = append(refs, zodb.OID(binary.BigEndian.Uint64(oid)))
		} else if _, weak := id.(*types.List); !weak {
			ok = false
		}
		return stub{}, nil
	}
	for range 2 {
		if _, err := reader.Load(); err != nil {
			return nil, false
		}
	}
	return refs, ok
}
