package merge

import (
	"bytes"
	"errors"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"pgjsonb-storaged/codec"
)

// bucketOf returns the record of an OOBucket, given its items as opcodes.
func bucketOf(items string) []byte {
	return []byte("\x80\x03cBTrees.OOBTree\nOOBucket\nq\x00.\x80\x03(" + items + "tq\xf0\x85q\xf1.")
}

func TestHandles_OnlyBTreesOwnClasses(t *testing.T) {
	t.Parallel()
	for _, name := range []string{"BTrees.Length Length", "BTrees.QFBTree QFTreeSet", "BTrees._OOBTree OOBucket"} {
		module, class, _ := strings.Cut(name, " ")
		require.True(t, Handles(module, class), name)
	}
	for _, name := range []string{
		"", "app Length", "BTrees.Length Other", "app OOBTree", "BTrees.IOBTree OOBTree",
		"BTrees.OFBTree OFBTree", "BTrees.OOBTree OOTreeItems", "BTrees.OOBTree O",
	} {
		module, class, _ := strings.Cut(name, " ")
		require.False(t, Handles(module, class), name)
	}
}

func TestResolve_KeepsPython2Strings(t *testing.T) {
	t.Parallel()
	merged, err := Resolve(bucketOf("U\x01aN"), bucketOf("U\x01aNU\x02\xe9zN"), bucketOf("U\x01aNU\x02\xc3\xa9N"))
	require.NoError(t, err)
	require.Contains(t, string(merged), "(U\x01aq\x01NU\x02\xc3\xa9q\x02NU\x02\xe9zq\x03Nt")
}

func TestResolve_ReadsAndWritesCompressedRecords(t *testing.T) {
	t.Parallel()
	first := "K\x01C\xc8" + strings.Repeat("x", 200)
	old, committed, mine := bucketOf(first), bucketOf(first+"K\x02N"), bucketOf(first+"K\x03N")
	want, err := Resolve(old, committed, mine)
	require.NoError(t, err)

	merged, err := Resolve(codec.Compress(old), codec.Compress(committed), mine)
	require.NoError(t, err)
	require.Equal(t, want, merged)

	merged, err = Resolve(old, committed, codec.Compress(mine))
	require.NoError(t, err)
	require.True(t, codec.IsCompressed(merged))
	merged, err = codec.Uncompress(merged)
	require.NoError(t, err)
	require.Equal(t, want, merged)
}

func TestResolve_LeavesDoubtfulCasesToPython(t *testing.T) {
	t.Parallel()
	const first = "K\x01N"
	plain := bucketOf(first)
	renamed := func(from, to string) []byte { return bytes.Replace(plain, []byte(from), []byte(to), 1) }
	for want, mine := range map[string][]byte{
		"truncated":            nil,
		"bytes follow":         append(bucketOf(first), 'x'),
		"not one of BTrees'":   renamed("BTrees.OOBTree", "app"),
		"changed its class":    renamed("OOBucket", "OOSet"),
		"a plain class":        renamed("q\x00.", "K\x01\x85\x86."),
		"uncompress":           []byte(".zjunk"),
		"larger than":          codec.Compress(make([]byte, maxRecordSize+1)),
		"larger than 16 MiB":   codec.Compress(make([]byte, 2*maxRecordSize)), // refused before it is inflated whole
		"record is larger":     make([]byte, maxRecordSize+1),
		"opcodes":              bucketOf(strings.Repeat("N", maxOpcodes)),
		"REDUCE":               bucketOf(first + "K\x02capp\nC\n)R"),
		"BINPERSID":            bucketOf(first + "K\x02]q\x01h\x01aQ"),
		"holds a class":        bucketOf(first + "K\x02capp\nC\n"),
		"has no value":         bucketOf(first + "K\x02"),
		"out of order":         bucketOf(first + "K\x00N"),
		"different types":      bucketOf(first + "C\x01aN"),
		"deeper":               bucketOf(first + "K\x02N" + strings.Repeat("\x85", 200)),
		"too large to compare": bucketOf("N" + strings.Repeat("\x85q\x01h\x01\x86", 40) + "q\x01Nh\x01N"),
	} {
		_, err := Resolve(plain, plain, mine)
		require.ErrorIs(t, err, ErrUnsupported, want)
		require.ErrorContains(t, err, want)
	}
}

func TestResolve_LeavesStringOrdersThatDependOnThePython(t *testing.T) {
	t.Parallel()
	for _, keys := range [][2]string{
		{"U\x01\xe9", "X\x01\x00\x00\x00b"},
		{"U\x01b", "C\x01c"},
		{"X\x03\x00\x00\x00\ufb01", "X\x04\x00\x00\x00\U0001f600"},
	} {
		_, err := Resolve(bucketOf(""), bucketOf(keys[0]+"N"), bucketOf(keys[1]+"N"))
		require.ErrorIs(t, err, ErrUnsupported, "%q", keys)
	}
}

func FuzzResolve(f *testing.F) {
	const ref = "K\x01C\x08\x00\x00\x00\x00\x00\x00\x00\x01h\x00\x86Q"
	f.Add(bucketOf(ref), bucketOf(ref+"K\x02](U\x01a}NNse"), bucketOf(ref+"G@\x08\x00\x00\x00\x00\x00\x00\x88\x85"))
	length := func(n string) []byte { return []byte("cBTrees.Length\nLength\nN\x86." + n + ".") }
	f.Add(length("K\x01"), length("I5\n"), length("\x8a\x01\xff"))
	tree := func(state string) []byte { return []byte("cBTrees.IIBTree\nIITreeSet\n." + state + ".") }
	f.Add(tree("N"), tree("K\x01\x85\x85\x85\x85"), tree("K\x02\x85\x85\x85\x85"))
	f.Fuzz(func(t *testing.T, old, committed, mine []byte) {
		merged, err := Resolve(old, committed, mine)
		if err != nil {
			require.NotEqual(t, errors.Is(err, ErrRefused), errors.Is(err, ErrUnsupported), err)
			return
		}
		// A merged record merges with itself unchanged, unless its values have no order.
		again, err := Resolve(merged, merged, merged)
		if !errors.Is(err, ErrUnsupported) {
			require.NoError(t, err)
			require.Equal(t, merged, again)
		}
	})
}
