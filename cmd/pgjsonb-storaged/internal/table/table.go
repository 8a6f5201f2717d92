// Package table prints rows for a terminal, a spreadsheet or a program. A cell's text
// stays text in each: it moves no cursor and starts no formula.
package table

import (
	"bufio"
	"encoding/csv"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strings"
	"text/tabwriter"
	"unicode"
)

// A Format is a way to print, and a flag's value. The zero Format is a table.
type Format string

// Set parses a format.
func (f *Format) Set(text string) error {
	text = strings.ToLower(text)
	if text != "table" && text != "csv" && text != "json" {
		return errors.New("must be table, csv or json")
	}
	*f = Format(text)
	return nil
}

func (f Format) String() string { return string(f) }

// Type lists the values, for a flag's help.
func (Format) Type() string { return "table|csv|json" }

// A Kind says how a column's text is to be taken.
type Kind int

// The kinds. Cells are spelled as PostgreSQL prints them.
const (
	Text Kind = iota
	Number
	Boolean
	JSON
)

// A Column has a name and a kind.
type Column struct {
	Name string
	Kind Kind
}

// A table is aligned in pieces of this many rows, which bounds its memory.
const alignedRows = 10_000

// A Writer prints one result. An error of the output shows in Row or End.
type Writer struct {
	format  Format
	out     *bufio.Writer
	aligned *tabwriter.Writer
	csv     *csv.Writer
	columns []Column
	rows    int
}

// NewWriter returns a writer. Call Begin, then Row or Add for each row, then End.
func NewWriter(to io.Writer, format Format) *Writer {
	out := bufio.NewWriter(to)
	return &Writer{format: format, out: out, aligned: tabwriter.NewWriter(out, 0, 0, 2, ' ', 0), csv: csv.NewWriter(out)}
}

// Begin names the columns. Nothing is printed before the first row or End.
func (w *Writer) Begin(columns ...Column) { w.columns = columns }

func (w *Writer) header() error {
	if w.format == "json" {
		return w.out.WriteByte('[')
	}
	names := make([][]byte, len(w.columns))
	for i, column := range w.columns {
		names[i] = []byte(column.Name)
	}
	return w.line(names, make([]Column, len(names)))
}

// Add prints a row of values as fmt does; nil is NULL.
func (w *Writer) Add(values ...any) error {
	cells := make([][]byte, len(values))
	for i, value := range values {
		if value != nil {
			cells[i] = fmt.Append([]byte{}, value)
		}
	}
	return w.Row(cells)
}

// Row prints a row; a nil cell is NULL.
func (w *Writer) Row(cells [][]byte) error {
	w.rows++
	if w.rows == 1 {
		if err := w.header(); err != nil {
			return err
		}
	}
	if w.format == "json" {
		return w.object(cells)
	}
	return w.line(cells, w.columns)
}

func (w *Writer) line(cells [][]byte, columns []Column) error {
	texts := make([]string, len(cells))
	for i, cell := range cells {
		texts[i] = string(cell)
		if w.format != "csv" {
			texts[i] = Printable(texts[i])
		} else if startsFormula(texts[i]) && (columns[i].Kind == Text || !json.Valid(cell)) {
			texts[i] = "'" + texts[i]
		}
	}
	if w.format == "csv" {
		return w.csv.Write(texts)
	}
	_, err := fmt.Fprintln(w.aligned, strings.Join(texts, "\t"))
	if err == nil && w.rows%alignedRows == alignedRows-1 {
		err = w.aligned.Flush()
	}
	return err
}

func startsFormula(text string) bool {
	return strings.IndexAny(text, "\t\r") == 0 || strings.IndexAny(strings.TrimSpace(text), "=+-@＝＋－＠") == 0
}

func (w *Writer) object(cells [][]byte) error {
	line := []byte(",\n{")
	if w.rows == 1 {
		line = line[1:]
	}
	for i, cell := range cells {
		if i > 0 {
			line = append(line, ", "...)
		}
		line = append(append(line, quote(w.columns[i].Name)...), ": "...)
		switch kind := w.columns[i].Kind; {
		case cell == nil:
			line = append(line, "null"...)
		case kind == Boolean:
			line = fmt.Append(line, cell[0] == 't')
		case kind != Text && json.Valid(cell): // NaN is not valid JSON, and is quoted below
			line = append(line, strings.NewReplacer("\t", " ", "\r", " ").Replace(string(cell))...) // a json column keeps its white space
		default:
			line = append(line, quote(string(cell))...)
		}
	}
	_, err := w.out.WriteString(PrintableJSON(append(line, '}')))
	return err
}

func quote(text string) []byte {
	quoted, _ := json.Marshal(text) // any string has a JSON form
	return quoted
}

// End completes the output.
func (w *Writer) End() (err error) {
	if w.rows == 0 {
		err = w.header()
	}
	if w.format == "json" {
		_, err = w.out.WriteString("\n]\n")
	}
	w.csv.Flush()
	return errors.Join(err, w.aligned.Flush(), w.out.Flush())
}

// Printable spells out the characters that a terminal would act on.
func Printable(text string) string {
	return escape(text, func(r rune) string { return strings.Trim(fmt.Sprintf("%+q", r), "'") })
}

// PrintableJSON is Printable for indented JSON, which it leaves valid.
func PrintableJSON(text []byte) string {
	return escape(string(text), func(r rune) string {
		if r == '\n' {
			return "\n"
		}
		return fmt.Sprintf(`\u%04x`, r)
	})
}

func escape(text string, spell func(rune) string) string {
	var out strings.Builder
	for _, r := range text {
		if unicode.IsControl(r) || unicode.Is(unicode.Bidi_Control, r) {
			out.WriteString(spell(r))
		} else {
			out.WriteRune(r)
		}
	}
	return out.String()
}
