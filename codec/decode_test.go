package codec

import (
	"bytes"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"pgjsonb-storaged/codec/internal/bounds"
	"pgjsonb-storaged/codec/internal/topickle"
)

func TestDecode_ChangedRowIsAnError(t *testing.T) {
	record := recordOf("}q\x01(", counted("X", "title"), "q\x02K\x01", counted("X", "a"), "q\x03K\x02u")
	for name, change := range map[string]func(*Row){
		"value":  func(r *Row) { r.State = []byte(`{"a": 2, "title": 3}`) },
		"key":    func(r *Row) { r.State = []byte(`{"a": 2}`) },
		"class":  func(r *Row) { r.ClassName = "D" },
		"order":  func(r *Row) { r.Layout = r.Layout[:topickle.HeaderSize] },
		"cut":    func(r *Row) { r.Layout = r.Layout[:len(r.Layout)-1] },
		"raw":    func(r *Row) { r.Raw = []byte("other") },
		"broken": func(r *Row) { r.State = []byte(`{"a": `) },
	} {
		row := Encode(record)
		change(&row)
		_, err := Decode(row)
		require.ErrorIs(t, err, ErrChecksum, name)
	}
}

func TestDecode_RefusesALayoutItDoesNotKnow(t *testing.T) {
	row := Encode(recordOf("N"))
	row.Layout[0]++
	_, err := Decode(row)
	require.ErrorContains(t, err, "upgrade the daemon")
	row.Layout = []byte{}
	_, err = Decode(row)
	require.ErrorIs(t, err, topickle.ErrLayout)
}

func TestDecode_IgnoresSpelling(t *testing.T) {
	record := recordOf("}q\x01(", counted("X", "zz"), "q\x02G\x40\x97\x70\x00\x00\x00\x00\x00", counted("X", "😀/"), "q\x03", refTo7, "u")
	row := Encode(record)
	row.State = []byte(" {\n\t\"\\ud83d\\uDE00\\/\" : { \"\\u0040ref\":\"0000000000000007\" } ,\r\"zz\": 1.5E+3 } ")
	requireDecodes(t, row, record, "the record")
}

func TestDecode_WithoutLayoutWritesAsCPython(t *testing.T) {
	// pickle.Pickler(file, 3) on Python 3.11, with the class and then this value.
	const want = "\x80\x03cm\nC\nq\x00.\x80\x03}q\x01(X\x01\x00\x00\x00aq\x02]q\x03(K\x01G?\xf0\x00\x00\x00\x00\x00\x00h\x02h\x03e" +
		"X\x02\x00\x00\x00bbq\x04h\x00\x85q\x05u."
	record, err := Decode(Row{ClassMod: "m", ClassName: "C", State: []byte(`{"bb": {"@t": [{"@cls": ["m", "C"]}]}, "a": [1, 1.0, "a", {"@cycle": 1}]}`)})
	require.NoError(t, err)
	require.Equal(t, want, string(record))
}

func TestDecode_WithoutLayoutNamesWhatIsWrong(t *testing.T) {
	for state, cause := range map[string]string{
		`{"@t": 1}`:                                   "an array",
		`{"@t": [], "title": 1}`:                      "both markers and other keys",
		`{"@ref": "03"}`:                              "16 hexadecimal digits",
		`{"@s": 1}`:                                   "cannot stand alone",
		`{"@kv": []}`:                                 "BTrees",
		`{"@d": [[1]]}`:                               "pair",
		`{"@dt": "yesterday"}`:                        "yesterday",
		`{"@cycle": 1}`:                               "outside",
		`{"@t": [{"@cycle": 2}]}`:                     "cycle",
		`[{"@same": true}]`:                           "@same",
		`{"@cls": ["os\nsystem", "x"]}`:               "newline",
		`{"@reduce": {"callable": null}}`:             `"args"`,
		strings.Repeat("[", 2*bounds.MaxDepth) + "]]": "deeper",
	} {
		_, err := Decode(Row{ClassMod: "m", ClassName: "C", State: []byte(state)})
		require.ErrorContains(t, err, cause, state)
		require.NotErrorIs(t, err, bounds.ErrInternal, state)
	}
	_, err := Decode(Row{})
	require.ErrorContains(t, err, "no record")
}

func TestEncode_RowsShareNoBuffers(t *testing.T) {
	first := Encode(python2Samples(t)[0].Record)
	state, layout, refs := bytes.Clone(first.State), bytes.Clone(first.Layout), slices.Clone(first.Refs)
	record, err := Decode(first)
	require.NoError(t, err)
	for _, s := range python2Samples(t) {
		requireDecodes(t, Encode(s.Record), s.Record, s.Name)
	}
	require.Equal(t, Row{ClassMod: "__main__", ClassName: "Modern", State: state, Layout: layout, Refs: refs}, first)
	require.Equal(t, python2Samples(t)[0].Record, record)
}

// If one of these stops decoding to its checksum, so do users' databases: give
// the new predictions a new version of the layout.
func TestDecode_RowsOfVersion1StillLoad(t *testing.T) {
	rows := storedRows(t)
	require.NotEmpty(t, rows)
	for _, row := range rows {
		require.EqualValues(t, 1, row.Layout[0])
		_, err := Decode(row)
		require.NoError(t, err, "%s", row.State)
	}
}
