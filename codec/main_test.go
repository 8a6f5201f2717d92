package codec

import (
	"bytes"
	"encoding/json"
	"io"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/stretchr/testify/require"

	"pgjsonb-storaged/internal/zodb"
	"pgjsonb-storaged/tests/pgtest"
)

func TestMain(m *testing.M) { pgtest.Main(m) }

// A sample is a record with what Python says about it.
type sample struct {
	Name       string
	Record     []byte
	Refs       []zodb.OID
	State      json.RawMessage // nil if Python does not spell it out
	Cls        string
	Compressed bool
}

func readSamples(t testing.TB, from io.Reader) (samples []sample) {
	t.Helper()
	for decoder := json.NewDecoder(from); decoder.More(); {
		var s sample
		require.NoError(t, decoder.Decode(&s))
		samples = append(samples, s)
	}
	return samples
}

func oracle(t testing.TB, args ...string) []sample {
	t.Helper()
	python := os.Getenv("PGJSONB_TEST_PYTHON")
	require.NotEmpty(t, python, "PGJSONB_TEST_PYTHON is not set: run make test-go")
	cmd := exec.Command(python, append([]string{"-B", "../tests/codec/codec_oracle.py"}, args...)...)
	var stderr bytes.Buffer
	cmd.Stderr = &stderr
	output, err := cmd.Output()
	require.NoError(t, err, stderr.String())
	samples := readSamples(t, bytes.NewReader(output))
	require.NotEmpty(t, samples)
	return samples
}

func python2Samples(t testing.TB) []sample {
	t.Helper()
	data, err := os.ReadFile("testdata/python2.jsonl")
	require.NoError(t, err)
	return readSamples(t, bytes.NewReader(data))
}

// throughPostgreSQL stores rows in the columns and the btree index of object_state, and loads them.
func throughPostgreSQL(t *testing.T, rows []Row) []Row {
	t.Helper()
	ctx := t.Context()
	conn, err := pgx.Connect(ctx, pgtest.DSN(t))
	require.NoError(t, err)
	defer func() { require.NoError(t, conn.Close(ctx)) }()
	_, err = conn.Exec(ctx, `
		CREATE UNLOGGED TABLE t (n int, class_mod text, class_name text, state jsonb, refs bigint[], layout bytea, raw bytea);
		CREATE INDEX ON t (class_mod, class_name)`)
	require.NoError(t, err)
	columns := []string{"n", "class_mod", "class_name", "state", "refs", "layout", "raw"}
	_, err = conn.CopyFrom(ctx, pgx.Identifier{"t"}, columns, pgx.CopyFromSlice(len(rows), func(i int) ([]any, error) {
		r := rows[i]
		return []any{i, r.ClassMod, r.ClassName, r.State, convert[int64](r.Refs), r.Layout, r.Raw}, nil
	}))
	require.NoError(t, err)

	loaded := make([]Row, len(rows))
	result, err := conn.Query(ctx, "SELECT n, class_mod, class_name, state::text, refs, layout, raw FROM t")
	require.NoError(t, err)
	for result.Next() {
		var n int
		var r Row
		var refs []int64
		require.NoError(t, result.Scan(&n, &r.ClassMod, &r.ClassName, &r.State, &refs, &r.Layout, &r.Raw))
		r.Refs = convert[zodb.OID](refs)
		loaded[n] = r
	}
	require.NoError(t, result.Err())
	return loaded
}

// convert keeps nil apart from empty.
func convert[To, From int64 | zodb.OID](from []From) []To {
	if from == nil {
		return nil
	}
	to := make([]To, len(from))
	for i, n := range from {
		to[i] = To(n)
	}
	return to
}

// parseJSON keeps integers exact, and apart from floats.
func parseJSON(t testing.TB, text []byte) any {
	t.Helper()
	decoder := json.NewDecoder(bytes.NewReader(text))
	decoder.UseNumber()
	var value any
	require.NoError(t, decoder.Decode(&value))
	return withFloats(value)
}

func withFloats(value any) any {
	switch v := value.(type) {
	case []any:
		for i := range v {
			v[i] = withFloats(v[i])
		}
	case map[string]any:
		for key := range v {
			v[key] = withFloats(v[key])
		}
	case json.Number:
		if f, err := strconv.ParseFloat(string(v), 64); err == nil && strings.ContainsAny(string(v), ".eE") {
			return f
		}
	}
	return value
}

// recordOf makes a protocol 3 record of the class m.C from the opcodes of its state.
func recordOf(state ...string) []byte {
	return []byte("\x80\x03cm\nC\nq\x00.\x80\x03" + strings.Join(state, "") + ".")
}

func requireDecodes(t testing.TB, row Row, record []byte, name string) {
	t.Helper()
	decoded, err := Decode(row)
	require.NoError(t, err, name)
	require.True(t, bytes.Equal(record, decoded), "%s came back changed", name)
}
