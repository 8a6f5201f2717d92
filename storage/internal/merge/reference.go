package merge

import "encoding/binary"

// A target is the object that a persistent reference names.
type target struct {
	oid      string
	database string // only if foreign
	foreign  bool
	weak     bool
}

// targetOf reads a persistent id in any of ZODB.serialize's current forms.
func targetOf(id *value) (*target, bool) {
	var (
		t             target
		oid, database *value
	)
	switch {
	case id.isTuple(2):
		oid = id.items[0]
	case id.kind != kindList:
		oid = id
	case len(id.items) == 2 && id.items[0].isName():
		switch form, args := string(id.items[0].text), id.items[1]; {
		case form == "w" && args.isTuple(1):
			oid, t.weak = args.items[0], true
		case form == "w" && args.isTuple(2):
			oid, database, t.weak = args.items[0], args.items[1], true
		case form == "n" && args.isTuple(2), form == "m" && args.isTuple(3):
			database, oid = args.items[0], args.items[1]
		}
	}
	if oid == nil || len(oid.text) != 8 || oid.kind != kindBytes && oid.kind != kindPython2Str && !oid.isName() {
		return nil, false
	}
	t.oid = string(oid.text)
	if database != nil {
		t.database, t.foreign = string(database.text), true
	}
	return &t, database == nil || database.isName()
}

// appendSpelling appends a text that is equal for ids that are written alike.
// It fails on one too large or too odd to be ZODB's.
func appendSpelling(buf []byte, v *value) ([]byte, bool) {
	if len(buf)+len(v.raw) > maxRefSize || v.kind == kindRef || v.kind == kindDict {
		return nil, false
	}
	buf = binary.AppendUvarint(append(buf, byte(v.kind)), uint64(len(v.items)))
	buf = append(buf, v.raw...)
	for _, item := range v.items {
		var ok bool
		buf, ok = appendSpelling(buf, item)
		if !ok {
			return nil, false
		}
	}
	return buf, true
}
