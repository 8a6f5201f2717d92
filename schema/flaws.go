package schema

import (
	"fmt"
	"slices"
	"strings"
)

// A Flaw is something that a database lacks.
type Flaw struct {
	Problem string
	// Mend is the SQL that puts it right. It is empty where data is lost.
	Mend string
}

// A NotWholeError lists a database's flaws, in the order in which to mend them.
type NotWholeError struct{ Flaws []Flaw }

// A message holds this many statements. More are left to Script.
const mendsInMessage = 3

func (e *NotWholeError) Error() string {
	var problems, mends []string
	for _, flaw := range e.Flaws[:min(len(e.Flaws), mendsInMessage)] {
		problems = append(problems, flaw.Problem)
		mends = append(mends, flaw.Mend)
	}
	if more := len(e.Flaws) - mendsInMessage; more > 0 {
		problems = append(problems, fmt.Sprintf("and %d more", more))
	}
	text := "the database is not whole (" + strings.Join(problems, "; ") + "): "
	switch {
	case e.Lost():
		return text + "no statement brings lost data back, so undo the change or restore a backup into a new database"
	case e.NeedsScript():
		return text + "run the printed statements as an administrator, on the primary, and then `pgjsonb-storaged check`"
	}
	return text + "as an administrator, on the primary, run: " + strings.Join(mends, " ")
}

// Lost reports whether data is gone. No statement is offered then: mending the rest would hide the loss.
func (e *NotWholeError) Lost() bool {
	return slices.ContainsFunc(e.Flaws, func(flaw Flaw) bool { return flaw.Mend == "" })
}

// NeedsScript reports whether there are statements that do not fit into the one line of Error.
func (e *NotWholeError) NeedsScript() bool {
	// Runs of white space are folded when an error is printed, which could change a statement.
	unfit := func(flaw Flaw) bool { return strings.Join(strings.Fields(flaw.Mend), " ") != flaw.Mend }
	return !e.Lost() && (len(e.Flaws) > mendsInMessage || slices.ContainsFunc(e.Flaws, unfit))
}

// Script returns the flaws as input for psql: each problem is a comment above its statement.
func (e *NotWholeError) Script() string {
	var script strings.Builder
	for _, flaw := range e.Flaws {
		// A line break in a role's name must not end the comment.
		script.WriteString("-- " + strings.Join(strings.Fields(flaw.Problem), " ") + "\n")
		if flaw.Mend != "" {
			script.WriteString(flaw.Mend + "\n")
		}
	}
	return script.String()
}
