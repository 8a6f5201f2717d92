package codec

import (
	"bytes"
	"reflect"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"pgjsonb-storaged/codec/internal/topickle"
)

// checkSamples holds each sample to every promise: a full state as documented,
// no raw copy, ZODB's references, and the same bytes from PostgreSQL.
func checkSamples(t *testing.T, samples []sample) {
	rows := make([]Row, len(samples))
	for i, s := range samples {
		var err error
		rows[i], err = encode(s.Record)
		if s.Compressed {
			assert.ErrorIs(t, err, errCompressed, s.Name)
		} else if err != nil {
			t.Errorf("%s has a raw copy: %v\n%.300q", s.Name, err, s.Record)
		}
	}
	slow := slowCoder()
	for i, row := range throughPostgreSQL(t, rows) {
		s := samples[i]
		requireDecodes(t, row, s.Record, s.Name)
		requireSameWithoutFastPaths(t, slow, s, row)
		assert.Equal(t, s.Refs, row.Refs, s.Name)
		require.NotNil(t, row.State, s.Name)
		if s.Cls != "" {
			assert.Equal(t, s.Cls, row.ClassMod+"."+row.ClassName, s.Name)
		}
		if s.State != nil && !reflect.DeepEqual(parseJSON(t, s.State), parseJSON(t, row.State)) {
			t.Errorf("%s has the state\n%.400s\nand not\n%.400s", s.Name, row.State, s.State)
		}
		checkWithoutLayout(t, s.Name, row)
	}
}

// checkWithoutLayout requires that the state alone gives a record with that state.
func checkWithoutLayout(t *testing.T, name string, row Row) {
	if row.ClassName == "" || bytes.Contains(row.State, []byte(`"@same"`)) || bytes.Contains(row.State, []byte(`"@ba"`)) {
		return
	}
	record, err := Decode(Row{ClassMod: row.ClassMod, ClassName: row.ClassName, State: row.State})
	require.NoError(t, err, name)
	again := Encode(record)
	assert.Len(t, again.Layout, topickle.HeaderSize, "%s: nothing departs from the prediction", name)
}

func TestEncode_EveryValueInEveryProtocol(t *testing.T) {
	t.Parallel()
	checkSamples(t, oracle(t, "values"))
}

func TestEncode_RandomValuesMatchPythonsModel(t *testing.T) {
	t.Parallel()
	checkSamples(t, oracle(t, "random"))
}

func TestEncode_ReferencesAndBTrees(t *testing.T) {
	t.Parallel()
	checkSamples(t, oracle(t, "persistent"))
}

func TestEncode_Python2Records(t *testing.T) {
	t.Parallel()
	checkSamples(t, python2Samples(t))
}
