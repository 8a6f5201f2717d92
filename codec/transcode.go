package codec

import (
	"bytes"
	"errors"
	"sync"

	"pgjsonb-storaged/codec/internal/bounds"
	"pgjsonb-storaged/codec/internal/graph"
	"pgjsonb-storaged/codec/internal/tojson"
	"pgjsonb-storaged/codec/internal/topickle"
)

// At worst, transcoding takes some 170 bytes for each byte of a record, so only
// a few large ones are transcoded at a time.
const largeRecord = 2 << 20

var largeRecords = make(chan struct{}, 2)

var errCompressed = errors.New("record is compressed")

// A coder holds the buffers of all passes, for one record after another.
type coder struct {
	parser   graph.Parser
	renderer tojson.Renderer
	writer   topickle.Writer
	names    graph.ClassCache
}

var coders sync.Pool

func newCoder() *coder {
	if c, ok := coders.Get().(*coder); ok {
		return c
	}
	return new(coder)
}

// release keeps the coder for another record, unless one of this size made its
// buffers large.
func (c *coder) release(size int) {
	if size <= bounds.MaxPooled {
		coders.Put(c)
	}
}

// transcode fills in as much of row as it can. If it returns no error, the row
// rebuilds the record without a raw copy.
func (c *coder) transcode(row *Row, record []byte, compressed bool) error {
	p := &c.parser
	err := bounds.Catch(func() { p.Parse(record, false) })
	class := c.names.Of(&p.Graph)
	row.ClassMod, row.ClassName = class.Module, class.Name
	if errors.Is(err, bounds.ErrTooLarge) {
		// Pack needs the references even of a record that is too large for a graph.
		refsErr := bounds.Catch(func() { p.Parse(record, true) })
		if refsErr == nil {
			row.Refs = p.References()
		}
	}
	if err != nil {
		return err
	}
	row.Refs = p.References()

	// Each precaution costs time or detail, so it is taken only after a try without it.
	for style := (tojson.Style{}); ; {
		row.State = nil
		err = bounds.Catch(func() {
			state := c.renderer.Render(&p.Graph, class, style)
			c.writer.Load(state)
			row.State = state
			if compressed {
				bounds.Check(errCompressed)
			}
			c.deriveLayout(row, record)
		})
		switch {
		case errors.Is(err, bounds.ErrTooLarge) && !style.NoRepeats:
			style.NoRepeats = true
		case errors.Is(err, bounds.ErrDuplicateKey) && !style.CheckKeys:
			style.CheckKeys = true
		default:
			row.State = exactCopy(row.State)
			return err
		}
	}
}

// rebuild writes the record that a row's state and layout stand for.
func (c *coder) rebuild(row *Row) (record []byte, err error) {
	err = bounds.Catch(func() {
		c.writer.Load(row.State)
		record = exactCopy(c.writer.Replay(row.class(), row.Layout))
	})
	return record, err
}

// deriveLayout sets row.Layout, and stops the pass unless a replay with it gives
// the record. Most records have no departures, so it first tries the bare header.
func (c *coder) deriveLayout(row *Row, record []byte) {
	row.Layout = topickle.AppendHeader(make([]byte, 0, topickle.HeaderSize), record)
	if !c.renderer.Departs && c.writer.Reproduces(row.class(), row.Layout, record) {
		return
	}
	row.Layout = c.writer.Learn(row.class(), &c.parser.Graph, c.renderer.Hints, row.Layout)
	if !bytes.Equal(c.writer.Replay(row.class(), row.Layout), record) {
		bounds.Check(bounds.ErrInexact)
	}
}

// exactCopy is bytes.Clone without the cost of clearing spare capacity.
func exactCopy(data []byte) []byte {
	if data == nil {
		return nil
	}
	copied := make([]byte, len(data))
	copy(copied, data)
	return copied
}
