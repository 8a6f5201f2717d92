package mend

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"pgjsonb-storaged/cmd/pgjsonb-storaged/internal/query"
	"pgjsonb-storaged/codec"
	"pgjsonb-storaged/internal/pg"
	"pgjsonb-storaged/internal/zodb"
	"pgjsonb-storaged/storage"
)

// A Change is an operator's transaction on one object.
type Change struct {
	OID               zodb.OID
	IfTID             zodb.TID // zero for whatever is current
	User, Description string
	Force             bool // accept dangling references, and what an edit cannot keep

	// A change does one of four things:
	//   - Path and Value set a value.
	//   - Path and Remove remove a value.
	//   - Remove alone deletes the object.
	//   - Class gives the object another class.
	Path   query.Path
	Value  []byte
	Remove bool
	Class  query.Class
}

// Apply commits a change, and returns its tid.
func (o *Objects) Apply(ctx context.Context, s *storage.Storage, c Change) (zodb.TID, error) {
	current, err := s.LoadBefore(ctx, c.OID, zodb.MaxTID, zodb.MaxTID-1)
	if _, missing := errors.AsType[*zodb.KeyError](err); missing {
		return 0, fmt.Errorf("there is no object %s", c.OID)
	}
	if err != nil {
		return 0, err
	}
	if c.IfTID != 0 && c.IfTID != current.TID {
		return 0, fmt.Errorf("object %s is at %s, not %s: it has changed, so look at it again", c.OID, current.TID, c.IfTID)
	}
	t, err := s.Begin(storage.Metadata{User: []byte(c.User), Description: []byte(c.Description)})
	if err != nil {
		return 0, err
	}
	defer t.Abort()
	var checkRefs func() error
	if c.Remove && len(c.Path) == 0 {
		err = t.Delete(c.OID, current.TID)
		checkRefs = func() error { return o.checkUnreferenced(ctx, c.OID) }
	} else {
		var added []zodb.OID
		added, err = c.store(t, current)
		checkRefs = func() error { return o.checkExist(ctx, added) }
	}
	if err == nil {
		err = t.CheckCurrent(c.OID, current.TID) // or a conflict might be merged, unseen
	}
	if err == nil {
		_, err = t.Vote(ctx)
	}
	if err == nil && !c.Force {
		err = checkRefs() // under the commit lock, so that it stays true
	}
	if err != nil {
		return 0, err
	}
	commit, err := t.Finish(context.WithoutCancel(ctx))
	if err != nil {
		return 0, fmt.Errorf("the outcome is unknown, so see `object history`: %w", err)
	}
	return commit.TID, nil
}

// store writes the edited record, and returns the references that it has gained.
func (c Change) store(t *storage.Transaction, current *storage.Revision) (added []zodb.OID, err error) {
	var (
		edited []byte
		losses []string
	)
	before := codec.Encode(current.Data)
	switch {
	case zodb.IsBlobClass(before.ClassMod, before.ClassName) || zodb.IsBlobClass(c.Class.Module, c.Class.Name):
		err = errors.New("a blob's record cannot be edited: change the object that refers to it")
	case c.Class != query.Class{} && c.Class.Module == "":
		err = errors.New("give the class with its module")
	case c.Class != query.Class{}:
		edited, err = codec.SetClass(current.Data, c.Class.Module, c.Class.Name)
	default:
		edited, losses, err = codec.Edit(current.Data, c.Path, c.Value)
	}
	if err == nil && len(losses) > 0 && !c.Force {
		err = fmt.Errorf("that would also lose %s; give --force to accept it", strings.Join(losses, ", and "))
	}
	if err != nil {
		return nil, fmt.Errorf("change %s: %w", c.OID, err)
	}
	slices.Sort(before.Refs)
	added = slices.DeleteFunc(codec.Encode(edited).Refs, func(ref zodb.OID) bool {
		_, had := slices.BinarySearch(before.Refs, ref)
		return had
	})
	return added, t.Store(c.OID, current.TID, edited)
}

const (
	firstReferrersSQL = `SELECT ARRAY(SELECT zoid FROM zodb.referrers($1) WHERE zoid <> $1 ORDER BY zoid LIMIT 5)`
	absentSQL         = `SELECT ARRAY(SELECT wanted FROM unnest($1::bigint[]) AS wanted WHERE NOT EXISTS (SELECT FROM object_state WHERE zoid = wanted AND NOT deleted))`
)

func (o *Objects) checkUnreferenced(ctx context.Context, oid zodb.OID) error {
	if oid == 0 {
		return errors.New("object 0x00 is the root, which leads to everything else")
	}
	var zoids []int64
	if err := o.conn.QueryRow(ctx, firstReferrersSQL, int64(oid)).Scan(&zoids); err != nil || len(zoids) == 0 {
		return err
	}
	return fmt.Errorf("%v still refer to %s: remove those references, and pack will collect it; or give --force to leave them dangling",
		pg.OIDs(zoids), oid)
}

func (o *Objects) checkExist(ctx context.Context, oids []zodb.OID) error {
	var zoids []int64
	if err := o.conn.QueryRow(ctx, absentSQL, pg.Zoids(oids)).Scan(&zoids); err != nil || len(zoids) == 0 {
		return err
	}
	return fmt.Errorf("the value refers to %v, which the database lacks; give --force to store a dangling reference", pg.OIDs(zoids))
}
