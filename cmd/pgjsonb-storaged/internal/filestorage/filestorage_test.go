package filestorage

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/require"

	"pgjsonb-storaged/internal/zodb"
)

type revision struct {
	oid          zodb.OID
	tid, dataTxn zodb.TID
	data         string // empty for a deletion
}

var history = [][]revision{
	{{0, 10, 0, "root"}, {1, 10, 0, "one"}},
	{{1, 20, 0, "two"}, {2, 20, 0, "other"}},
	{{1, 30, 10, "one"}, {2, 30, 0, ""}},
	{},
	{{1, 50, 30, "one"}},
}

// sample returns the file of a history, and where each transaction ends.
func sample(t testing.TB, history [][]revision) (content []byte, ends []int) {
	file, err := os.Create(filepath.Join(t.TempDir(), "Data.fs"))
	require.NoError(t, err)
	defer file.Close()
	w, err := NewWriter(file, MagicPython3)
	require.NoError(t, err)
	for i, revisions := range history {
		require.NoError(t, w.Begin(zodb.Metadata{TID: zodb.TID(10 * (i + 1)), Status: ' ', User: []byte("Ren\xe9")}))
		for _, r := range revisions {
			require.NoError(t, w.Add(r.oid, append([]byte(nil), r.data...), r.dataTxn))
		}
		require.NoError(t, w.End())
		ends = append(ends, int(w.offset))
	}
	content, err = os.ReadFile(file.Name())
	require.NoError(t, err)
	return content, ends
}

func readAll(t testing.TB, content []byte) ([][]revision, error) {
	reader, all := NewReader(bytes.NewReader(content), int64(len(content))), [][]revision{}
	for txn, err := range reader.Transactions(Start, 0) {
		if err != nil {
			return all, err
		}
		revisions := []revision{}
		for _, record := range txn.Records {
			data, err := reader.Data(record)
			require.NoError(t, err, "a transaction that was accepted must be readable")
			revisions = append(revisions, revision{record.OID, txn.TID, record.DataTxn, string(data)})
		}
		all = append(all, revisions)
	}
	return all, nil
}

func TestReader_GivesBackWhatWasWritten(t *testing.T) {
	content, _ := sample(t, history)
	got, err := readAll(t, content)
	require.NoError(t, err)
	require.Equal(t, history, got)
	require.Equal(t, 1, bytes.Count(content, []byte("one")), "undos point back")
}

func TestWriter_DoesNotPointBackToOtherData(t *testing.T) {
	content, _ := sample(t, [][]revision{{{1, 10, 0, "old"}}, {{1, 20, 10, "new"}}})
	got, err := readAll(t, content)
	require.NoError(t, err)
	require.Equal(t, revision{1, 20, 0, "new"}, got[1][0])
}

func TestReader_EveryCutIsACutOff(t *testing.T) {
	content, ends := sample(t, history)
	for size, whole := int(Start)+1, 0; size < len(content); size++ {
		got, err := readAll(t, content[:size])
		if size == ends[whole] {
			whole++
			require.NoError(t, err)
		} else {
			require.ErrorIs(t, err, ErrCutOff, "at %d", size)
		}
		require.Equal(t, history[:whole], got)
	}
}

func TestReader_DamageIsNeverTakenForACutOff(t *testing.T) {
	content, ends := sample(t, history)
	for at, whole := int(Start), 0; at < ends[len(ends)-2]; at++ {
		if at == ends[whole] {
			whole++
		}
		for _, flip := range []byte{0x01, 0x43, 0x80} { // 0x43 makes a status 'c'
			damaged := bytes.Clone(content)
			damaged[at] ^= flip
			got, err := readAll(t, damaged)
			require.NotErrorIs(t, err, ErrCutOff, "byte %d ^ %#x", at, flip)
			require.Equal(t, history[:whole], got[:whole])
		}
	}
}

func TestReader_RenumbersWhatDoesNotRise(t *testing.T) {
	content, _ := sample(t, history)
	content[Start+7] = 35 // the first transaction's tid
	got, err := readAll(t, content)
	require.NoError(t, err)
	require.Equal(t, [][]revision{
		{{0, 35, 0, "root"}, {1, 35, 0, "one"}},
		{{1, 36, 0, "two"}, {2, 36, 0, "other"}},
		{{1, 37, 35, "one"}, {2, 37, 0, ""}},
		{},
		{{1, 50, 37, "one"}},
	}, got)
}

func TestReader_DamageIsNoCutOffWhereTheLastTIDIsLow(t *testing.T) {
	content, ends := sample(t, history)
	content[Start+7] = 99
	content[ends[0]+17] = 0xff // the second transaction's user runs past the end of the file,
	content[ends[0]+12] = 0xff // and so does the transaction
	_, err := readAll(t, content)
	require.ErrorContains(t, err, "claims to be longer than the file")
}

func TestReader_StopsBeforeAVoteThatMayBeAborted(t *testing.T) {
	content, ends := sample(t, history)
	content[ends[3]+16] = statusVoted
	got, err := readAll(t, content)
	require.ErrorIs(t, err, ErrCutOff)
	require.Equal(t, history[:4], got)
}

func FuzzReader(f *testing.F) {
	content, _ := sample(f, history)
	f.Add(content)
	f.Fuzz(func(t *testing.T, content []byte) {
		_, err := readAll(t, content)
		if _, damage := errors.AsType[*DamageError](err); err != nil && !damage {
			require.ErrorIs(t, err, ErrCutOff)
		}
	})
}
