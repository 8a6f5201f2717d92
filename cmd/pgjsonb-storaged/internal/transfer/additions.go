package transfer

import (
	"context"
	"fmt"

	"pgjsonb-storaged/internal/pg"
	"pgjsonb-storaged/schema"
)

// refuseAdditions stops a bulk load beside users' triggers and rules, which could drop or
// change rows. Unlike a commit, it does not read its rows back.
func refuseAdditions(ctx context.Context, q pg.Querier) error {
	additions, err := schema.FindAdditions(ctx, q)
	if err != nil {
		return err
	}
	additions = additions.Where(func(a schema.Addition) bool {
		return a.Kind == "rule" || a.Kind == "trigger" && (a.OnInsert || a.Before && a.EachRow)
	})
	if len(additions) > 0 {
		return fmt.Errorf("cannot load in bulk beside %s: turn it off with ALTER TABLE … DISABLE TRIGGER (or RULE) and its name, "+
			"run the command again, and then turn it back on", additions)
	}
	return nil
}
