package codec

import (
	"bytes"
	"compress/zlib"
	"fmt"
	"io"

	"pgjsonb-storaged/codec/internal/bounds"
)

const compressedPrefix = ".z"

// MaxUncompressed is the size up to which a compressed record is read.
const MaxUncompressed = bounds.MaxUncompressed

// IsCompressed reports whether a record bears zc.zlibstorage's prefix.
func IsCompressed(record []byte) bool { return bytes.HasPrefix(record, []byte(compressedPrefix)) }

// Compress leaves a record alone unless it shrinks, as zc.zlibstorage does.
func Compress(record []byte) []byte {
	out := bytes.NewBufferString(compressedPrefix)
	z := zlib.NewWriter(out)
	if _, err := z.Write(record); err != nil || z.Close() != nil || out.Len() >= len(record) {
		return record
	}
	return out.Bytes()
}

// Uncompress returns the pickles of a record that zc.zlibstorage compressed,
// and any other record as it is. It refuses more than MaxUncompressed bytes,
// before it has allocated them.
func Uncompress(record []byte) ([]byte, error) { return UncompressWithin(record, MaxUncompressed) }

// UncompressWithin is Uncompress with another limit, of at least 1 MiB.
func UncompressWithin(record []byte, limit int64) ([]byte, error) {
	if !IsCompressed(record) {
		return record, nil
	}
	plain, err := inflate(record[len(compressedPrefix):], limit)
	if err != nil {
		return nil, fmt.Errorf("uncompress the record: %w", err)
	}
	return plain, nil
}

// inflate reads a large stream twice: first to learn its size.
func inflate(stream []byte, limit int64) ([]byte, error) {
	const small = 1 << 20
	reader, err := zlib.NewReader(bytes.NewReader(stream))
	if err != nil {
		return nil, err
	}
	plain, err := io.ReadAll(io.LimitReader(reader, small))
	if err != nil || len(plain) < small {
		return plain, err
	}
	rest, err := io.Copy(io.Discard, io.LimitReader(reader, limit-small+1))
	if err != nil {
		return nil, err
	}
	if small+rest > limit {
		return nil, fmt.Errorf("it is larger than %d MiB", limit>>20)
	}
	reader, err = zlib.NewReader(bytes.NewReader(stream))
	if err != nil {
		return nil, err
	}
	plain = make([]byte, small+rest)
	_, err = io.ReadFull(reader, plain)
	return plain, err
}
