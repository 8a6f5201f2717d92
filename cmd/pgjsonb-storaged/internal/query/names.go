// Package query reads the database for people: their own SQL, searches, and the indexes
// and views that serve both. What they type reaches a statement only as a parameter or,
// where DDL takes none, through literal or identifier.
package query

import (
	"errors"
	"strings"
	"unicode/utf8"

	"github.com/jackc/pgx/v5"
)

// maxName is the longest identifier that PostgreSQL keeps whole, in bytes.
const maxName = 63

// A Class is a name, with or without its module. The zero Class matches all.
type Class struct{ Module, Name string }

// ParseClass reads "module.Name" or "Name".
func ParseClass(text string) (Class, error) {
	dot := strings.LastIndex(text, ".")
	class := Class{text[:max(dot, 0)], text[dot+1:]}
	if class.Name == "" || !isText(text) {
		return class, errors.New("a class is written as Document, or with its module as plone.app.contenttypes.content.Document")
	}
	return class, nil
}

func (c Class) String() string { return strings.TrimPrefix(c.Module+"."+c.Name, ".") }

func (c Class) condition() string {
	if c.Module == "" {
		return "class_name = " + literal(c.Name)
	}
	return "class_mod = " + literal(c.Module) + " AND class_name = " + literal(c.Name)
}

// A Path leads into a state, by keys and array indexes.
type Path []string

// ParsePath reads steps that slashes divide, since Plone's attributes have dots in their
// names. As in a JSON pointer, ~1 is a slash within a step and ~0 a tilde.
func ParsePath(text string) (Path, error) {
	if !isText(text) {
		return nil, errors.New("a path must be UTF-8 text")
	}
	path := Path{}
	text = strings.TrimPrefix(text, "/")
	if text != "" {
		for step := range strings.SplitSeq(text, "/") {
			path = append(path, strings.NewReplacer("~1", "/", "~0", "~").Replace(step))
		}
	}
	return path, nil
}

// expression returns the path as SQL, in the form that people write by hand: PostgreSQL
// uses an expression index only for the same expression. last is the operator of the last step.
func (p Path) expression(last string) string {
	sql := "state"
	for i, step := range p {
		operator := "->"
		if i == len(p)-1 {
			operator = last
		}
		if i == 0 || step == "" || len(step) > 9 || strings.Trim(step, "0123456789") != "" {
			step = literal(step)
		}
		sql += operator + step
	}
	return sql
}

func isText(s string) bool { return utf8.ValidString(s) && !strings.Contains(s, "\x00") }

// literal quotes text as an SQL string, whether standard_conforming_strings is on or off.
func literal(text string) string {
	quoted := "'" + strings.NewReplacer(`'`, `''`, `\`, `\\`).Replace(text) + "'"
	if strings.Contains(text, `\`) {
		return "E" + quoted
	}
	return quoted
}

func identifier(name string) string { return pgx.Identifier{name}.Sanitize() }

// plainName makes text a name that needs no quotes.
func plainName(text string) string {
	words := strings.FieldsFunc(strings.ToLower(text), func(r rune) bool { return (r < 'a' || r > 'z') && (r < '0' || r > '9') })
	return strings.Join(words, "_")
}

func clip(name string, bytes int) string {
	return strings.ToValidUTF8(name[:min(len(name), bytes)], "")
}
