package check

import (
	"context"
	"fmt"
	"slices"

	"pgjsonb-storaged/internal/zodb"
)

const (
	danglingSQL = `
SELECT s.zoid, s.tid, s.class_mod || '.' || s.class_name, target
FROM object_state s, unnest(s.refs) AS target
WHERE NOT EXISTS (SELECT FROM object_state t WHERE t.zoid = target AND NOT t.deleted)
ORDER BY s.zoid, target`
	refsSQL   = `SELECT zoid, refs FROM object_state WHERE zoid = ANY($1) ORDER BY zoid`
	walkBatch = 10_000
)

type danglingRef struct {
	holder, target int64
	tid            zodb.TID
	class          string
}

// references finds dangling references. One counts as damage if it is reachable from the root.
func (c *checker) references(ctx context.Context) error {
	c.progress("checking references", 0, 0)
	var (
		all []danglingRef
		d   danglingRef
	)
	err := c.each(ctx, danglingSQL, nil, []any{&d.holder, &d.tid, &d.class, &d.target}, func() error {
		all = append(all, d)
		return nil
	})
	if err != nil || len(all) == 0 {
		return err
	}
	parents, err := c.walk(ctx)
	if err != nil {
		return err
	}
	for _, damage := range []bool{true, false} { // damage first, since the list is bounded
		for _, d := range all {
			if _, reached := parents[d.holder]; reached == damage {
				c.add(d.finding(parents, reached))
			}
		}
	}
	return nil
}

func (d danglingRef) finding(parents map[int64]int64, reached bool) Finding {
	f := Finding{
		Kind: Dangling, Damage: reached, OID: zodb.OID(d.holder).String(), TID: d.tid.String(),
		Detail: fmt.Sprintf("this %s refers to %s, which does not exist", d.class, zodb.OID(d.target)),
	}
	if !reached {
		f.Detail += "; the root does not lead to it"
		return f
	}
	for at := d.holder; at != 0; at = parents[at] {
		f.Path = append(f.Path, zodb.OID(at).String())
	}
	f.Path = append(f.Path, zodb.OID(0).String())
	slices.Reverse(f.Path)
	return f
}

// walk goes breadth first from the root, and maps each reachable object to its parent.
func (c *checker) walk(ctx context.Context) (map[int64]int64, error) {
	parents := map[int64]int64{0: 0}
	for queue := []int64{0}; len(queue) > 0; {
		batch := queue[:min(len(queue), walkBatch)]
		queue = queue[len(batch):]
		var (
			zoid int64
			refs []int64
		)
		err := c.each(ctx, refsSQL, []any{batch}, []any{&zoid, &refs}, func() error {
			for _, ref := range refs {
				if _, seen := parents[ref]; !seen {
					parents[ref], queue = zoid, append(queue, ref)
				}
			}
			return nil
		})
		if err != nil {
			return nil, err
		}
	}
	return parents, nil
}
