package codec

import (
	"bytes"
	"compress/zlib"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"math/rand/v2"
	"runtime"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"pgjsonb-storaged/codec/internal/bounds"
	"pgjsonb-storaged/internal/zodb"
)

const refTo7 = "C\x08\x00\x00\x00\x00\x00\x00\x00\x07Q"

func counted(op string, data string) string {
	return string(binary.LittleEndian.AppendUint32([]byte(op), uint32(len(data)))) + data
}

func compressed(t *testing.T, chunk []byte, times int) []byte {
	out := bytes.NewBufferString(compressedPrefix)
	w, err := zlib.NewWriterLevel(out, zlib.BestSpeed)
	require.NoError(t, err)
	for range times {
		_, err = w.Write(chunk)
		require.NoError(t, err)
	}
	require.NoError(t, w.Close())
	return out.Bytes()
}

func noise(size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	return data
}

// allocated counts for the whole process, so its callers must not be parallel tests.
func allocated(work func()) int {
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	work()
	runtime.ReadMemStats(&after)
	return int(after.TotalAlloc - before.TotalAlloc)
}

func encodeWithin(t *testing.T, record []byte, limit int) (row Row) {
	t.Helper()
	require.Less(t, allocated(func() { row = Encode(record) }), limit, "bytes allocated")
	requireDecodes(t, row, record, "the record")
	return row
}

func TestEncode_UnreadableRecordIsOpaque(t *testing.T) {
	whole := recordOf("](", refTo7, counted("X", "text"), "e")
	records := [][]byte{
		nil,
		append([]byte(".e"), noise(200)...),
		append([]byte(".z"), noise(200)...),
		compressed(t, whole, 1)[:20],
		recordOf("X\xff\xff\xff\x7fshort"),
		recordOf("\x8e\xff\xff\xff\xff\xff\xff\xff\xffshort"),
		recordOf("\x95\xff\xff\xff\xff\xff\xff\xff\x7fN"),
		recordOf("h\x09"),
		recordOf("N\x86"),
		recordOf("}(Nu"),
		recordOf("Ne"),
		recordOf("\x97"),
		[]byte("\x80\x06N.N."),
	}
	for size := range whole {
		records = append(records, whole[:size])
	}
	rows := make([]Row, len(records))
	for i, record := range records {
		rows[i] = encodeWithin(t, record, 1<<20)
	}
	for i, row := range throughPostgreSQL(t, rows) {
		require.True(t, row.Opaque(), "%q", records[i])
		require.Nil(t, row.Refs, "%q", records[i])
		requireDecodes(t, row, records[i], "the record")
	}
}

func TestEncode_KeepsWhatCanBeHadBesideARawCopy(t *testing.T) {
	for name, c := range map[string]struct {
		record []byte
		state  string
		refs   []zodb.OID
	}{
		"trailing bytes":   {append(recordOf(refTo7), "more"...), `{"@ref":"0000000000000007"}`, []zodb.OID{7}},
		"a dropped value":  {recordOf(refTo7, "0K\x01"), `1`, []zodb.OID{7}},
		"DUP":              {recordOf("]2\x86"), `{"@t":[[],[]]}`, []zodb.OID{}},
		"text not UTF-8":   {recordOf(refTo7, counted("X", "\xff"), "\x86"), "", []zodb.OID{7}},
		"a huge integer":   {recordOf(refTo7, counted("\x8b", strings.Repeat("\x01", 1<<20)), "\x86"), "", []zodb.OID{7}},
		"a class with NUL": {recordOf("cm\nC\x00\n"), "", []zodb.OID{}},
	} {
		row := Encode(c.record)
		require.Equal(t, c.record, row.Raw, name)
		require.Equal(t, c.state, string(row.State), name)
		require.Equal(t, c.refs, row.Refs, name)
		require.Equal(t, "m.C", row.ClassMod+"."+row.ClassName, name)
	}
}

func TestEncode_RefsAreUnknownIfAnIDIsNoOID(t *testing.T) {
	for _, id := range []string{"K\x01", "C\x03abc", ")", "K\x01N\x86", counted("X", "éééé")} {
		row, err := encode(recordOf(refTo7, id, "Q\x86"))
		require.NoError(t, err)
		require.Nil(t, row.Refs, "%q", id)
	}
}

func TestEncode_RefsIncludeThoseOfTheFirstPickle(t *testing.T) {
	row, err := encode([]byte("\x80\x03cm\nC\n" + refTo7 + "\x85\x86.\x80\x03N."))
	require.NoError(t, err)
	require.Equal(t, []zodb.OID{7}, row.Refs)
}

func TestEncode_ClassNamesFitTheIndex(t *testing.T) {
	name := hex.EncodeToString(noise(2000))
	names := [][2]string{{name[:bounds.MaxName], name[bounds.MaxName : 2*bounds.MaxName]}, {name, "C"}, {"m", "C\x00"}, {"\xff", "C"}}
	var records [][]byte
	var rows []Row
	for _, n := range names {
		records = append(records, []byte("c"+n[0]+"\n"+n[1]+"\n.K\x01."))
		rows = append(rows, Encode(records[len(rows)]))
	}
	for i, row := range throughPostgreSQL(t, rows) {
		require.Nil(t, row.Raw)
		require.Equal(t, i == 0, row.ClassName != "")
		requireDecodes(t, row, records[i], "the record")
	}
}

func TestEncode_DeepNesting(t *testing.T) {
	nested := func(depth int) []byte {
		return recordOf(strings.Repeat("]", depth), "K\x01", strings.Repeat("a", depth))
	}
	deepDicts := recordOf(strings.Repeat("}"+counted("X", "k"), bounds.MaxDepth), "N", strings.Repeat("s", bounds.MaxDepth))
	records := [][]byte{nested(bounds.MaxDepth), deepDicts}
	for i, row := range throughPostgreSQL(t, []Row{Encode(records[0]), Encode(records[1])}) {
		require.Nil(t, row.Raw)
		requireDecodes(t, row, records[i], "the deepest state")
	}
	require.True(t, Encode(nested(bounds.MaxDepth+1)).Opaque())

	row := encodeWithin(t, recordOf(refTo7, strings.Repeat("\x85", 500_000)), 128<<20)
	require.True(t, row.Opaque())
	require.Equal(t, []zodb.OID{7}, row.Refs)
}

func TestEncode_MemoBombKeepsItsState(t *testing.T) {
	bomb := "]q\x29"
	for i := 40; i > 0; i-- {
		bomb = "]q" + string(byte(i)) + "(" + bomb + "h" + string(byte(i+1)) + "e"
	}
	row := encodeWithin(t, recordOf(bomb), 16<<20)
	require.Nil(t, row.Raw)
	require.Equal(t, strings.Repeat("[", 41)+"]"+strings.Repeat(`,{"@same":true}]`, 40), string(row.State))
}

func TestEncode_MemoIndexTakesNoRoom(t *testing.T) {
	row := encodeWithin(t, recordOf("]r\xfe\xff\xff\xffj\xfe\xff\xff\xff\x86"), 1<<20)
	require.Equal(t, `{"@t":[[],[]]}`, string(row.State))
}

func TestUncompress(t *testing.T) {
	for _, size := range []int{0, 100, 1 << 20, 1<<20 + 1} {
		data := bytes.Repeat([]byte("x"), size)
		plain, err := Uncompress(compressed(t, data, 1))
		require.NoError(t, err)
		require.True(t, bytes.Equal(data, plain), size)
	}
	plain, err := Uncompress([]byte("plain"))
	require.NoError(t, err)
	require.Equal(t, "plain", string(plain))
}

func TestEncode_HugeValueIsNotCopied(t *testing.T) {
	for _, op := range []string{"B", "X"} {
		record := recordOf(refTo7, counted(op, strings.Repeat("x", bounds.MaxState+1)), "\x86")
		row := encodeWithin(t, record, 1<<20)
		require.True(t, row.Opaque())
		require.Equal(t, []zodb.OID{7}, row.Refs)
	}
}

func TestEncode_TooManyOpcodesStillGiveRefs(t *testing.T) {
	t.Parallel()
	batch := "(" + strings.Repeat("N", 1000) + "e"
	weak := "](" + counted("X", "w") + "C\x08\x00\x00\x00\x00\x00\x00\x00\x09\x85eQa"
	row := Encode(recordOf("]", strings.Repeat(batch, bounds.MaxOps/1000), refTo7[:10], "q\x01h\x00\x86Qa", weak, "h\x01Qa"))
	require.True(t, row.Opaque())
	require.Equal(t, []zodb.OID{7}, row.Refs)
}

func TestEncode_MemoryIsLinear(t *testing.T) {
	perKey := func(keys int) float64 {
		var items strings.Builder
		for i := range keys {
			items.WriteString(counted("X", fmt.Sprint("key", i*7919%keys)) + "]K\x01a")
		}
		record := recordOf("}(", items.String(), "u")
		return float64(allocated(func() { require.NoError(t, new(coder).transcode(&Row{}, record, false)) })) / float64(keys)
	}
	require.Less(t, perKey(80_000), 2*perKey(5_000))
}
