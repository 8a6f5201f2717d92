package merge

import (
	"bytes"
	"compress/zlib"
	"io"
)

// zc.zlibstorage puts this before a record that it has compressed.
const compressedPrefix = ".z"

func isCompressed(data []byte) bool { return bytes.HasPrefix(data, []byte(compressedPrefix)) }

// decompress returns a record's two pickles.
func decompress(data []byte) ([]byte, error) {
	if isCompressed(data) {
		z, err := zlib.NewReader(bytes.NewReader(data[len(compressedPrefix):]))
		if err == nil {
			data, err = io.ReadAll(io.LimitReader(z, maxRecordSize+1))
		}
		if err != nil {
			return nil, unsupported("decompress the record: %v", err)
		}
	}
	if len(data) > maxRecordSize {
		return nil, unsupported("the record is larger than %d bytes", maxRecordSize)
	}
	return data, nil
}

// compress leaves a record alone unless it shrinks, as zc.zlibstorage does.
func compress(data []byte) []byte {
	out := bytes.NewBufferString(compressedPrefix)
	z := zlib.NewWriter(out)
	if _, err := z.Write(data); err != nil || z.Close() != nil || out.Len() >= len(data) {
		return data
	}
	return out.Bytes()
}
