// Command codecbench times the codec for codec_bench.py. For each batch of
// records that it reads, it prints the CPU seconds of Encode and of Decode.
// A batch, and each record in it, follows its 4-byte length.
package main

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"log"
	"os"
	"runtime"
	"syscall"
	"time"

	"pgjsonb-storaged/codec"
)

func main() {
	runtime.GOMAXPROCS(1)
	for {
		var size uint32
		if err := binary.Read(os.Stdin, binary.BigEndian, &size); errors.Is(err, io.EOF) {
			return
		} else if err != nil {
			log.Fatal(err)
		}
		batch := make([]byte, size)
		if _, err := io.ReadFull(os.Stdin, batch); err != nil {
			log.Fatal(err)
		}
		measure(batch)
	}
}

func measure(input []byte) {
	var records [][]byte
	for len(input) > 0 {
		end := 4 + binary.BigEndian.Uint32(input)
		records, input = append(records, input[4:end]), input[end:]
	}
	rows := make([]codec.Row, len(records))
	for i, record := range records {
		if rows[i] = codec.Encode(record); rows[i].Raw != nil {
			log.Fatalf("record %d has a raw copy, which would flatter Decode", i)
		}
		rows[i].State = asPostgreSQLPrints(rows[i].State)
	}

	encoding := cpuTime(func() {
		for _, record := range records {
			codec.Encode(record)
		}
	})
	decoding := cpuTime(func() {
		for i, row := range rows {
			if record, err := codec.Decode(row); err != nil || !bytes.Equal(record, records[i]) {
				log.Fatalf("record %d did not come back: %v", i, err)
			}
		}
	})
	fmt.Printf("[%f, %f]\n", encoding.Seconds(), decoding.Seconds())
}

// asPostgreSQLPrints adds a space after each separator. It leaves the keys
// unsorted, which is more work for Decode than PostgreSQL's order.
func asPostgreSQLPrints(state []byte) []byte {
	out := make([]byte, 0, len(state)+len(state)/4)
	inString := false
	for i := 0; i < len(state); i++ {
		c := state[i]
		out = append(out, c)
		switch {
		case c == '\\':
			i++
			out = append(out, state[i])
		case c == '"':
			inString = !inString
		case !inString && (c == ',' || c == ':'):
			out = append(out, ' ')
		}
	}
	return out
}

// cpuTime includes the garbage collector's share.
func cpuTime(work func()) time.Duration {
	used := func() time.Duration {
		var usage syscall.Rusage
		if err := syscall.Getrusage(syscall.RUSAGE_SELF, &usage); err != nil {
			log.Fatal(err)
		}
		return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
	}
	runtime.GC()
	start := used()
	work()
	return used() - start
}
