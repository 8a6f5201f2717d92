package schema

import "fmt"

// A HistoryMode says how long superseded revisions are kept. It is a fact of the
// database, recorded when the schema is created and changed only by Migrate.
type HistoryMode string

// The history modes.
const (
	Free       HistoryMode = "free"       // for a retention window; no undo
	Preserving HistoryMode = "preserving" // until pack
)

// Set parses a mode. With String and Type, it makes a HistoryMode a flag's value.
func (m *HistoryMode) Set(text string) error {
	if mode := HistoryMode(text); mode == Free || mode == Preserving {
		*m = mode
		return nil
	}
	return fmt.Errorf("must be %s or %s", Free, Preserving)
}

func (m HistoryMode) String() string { return string(m) }

// Type lists the values, for a flag's help.
func (HistoryMode) Type() string { return "free|preserving" }
