package main

import (
	"context"
	"errors"
	"fmt"
	"os"

	"pgjsonb-storaged/schema"
)

// checkSchema fails if a part of the schema is missing or altered, or if the role lacks
// a privilege. Call it before changing anything. With readOnly, the role need not be able to write.
func (d *database) checkSchema(ctx context.Context, readOnly bool) error {
	if readOnly {
		return schema.Examine(ctx, d.DB, schema.Reading)
	}
	return schema.Examine(ctx, d.DB, schema.Writing)
}

// printRepairSQL prints the statements that repair the schema, if they are too long for the error message.
func printRepairSQL(err error) {
	if notWhole, ok := errors.AsType[*schema.NotWholeError](err); ok && notWhole.NeedsScript() {
		fmt.Fprint(os.Stderr, notWhole.Script())
	}
}
