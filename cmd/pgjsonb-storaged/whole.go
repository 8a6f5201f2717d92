package main

import (
	"context"
	"errors"
	"fmt"
	"os"

	"pgjsonb-storaged/schema"
)

// mustBeWhole goes before a command's changes. A command that only looks needs no rights to write.
func (d *database) mustBeWhole(ctx context.Context, looksOnly bool) error {
	if looksOnly {
		return schema.Examine(ctx, d.DB, schema.Reading)
	}
	return schema.Examine(ctx, d.DB, schema.Writing)
}

// printMends prints the statements that mend a database, if err has no room for them.
func printMends(err error) {
	if notWhole, ok := errors.AsType[*schema.NotWholeError](err); ok && notWhole.NeedsScript() {
		fmt.Fprint(os.Stderr, notWhole.Script())
	}
}
