package web

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"sync"
	"time"

	"pgjsonb-storaged/cmd/pgjsonb-storaged/internal/mend"
	"pgjsonb-storaged/cmd/pgjsonb-storaged/internal/query"
	"pgjsonb-storaged/cmd/pgjsonb-storaged/internal/status"
	"pgjsonb-storaged/internal/pg"
	"pgjsonb-storaged/internal/zodb"
)

const (
	listed     = 50
	shownBytes = 256 << 10
	classesAge = time.Minute // at least; longer where the scan is slow
)

// An apiHandler is a route of the page's private API.
type apiHandler func(context.Context, url.Values) (any, error)

func (a apiHandler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	ctx, cancel := context.WithTimeout(r.Context(), requestTimeout)
	defer cancel()
	result, err := a(ctx, r.URL.Query())
	switch {
	case pg.Unavailable(err):
		plain(w, http.StatusServiceUnavailable, "PostgreSQL is unavailable")
	case err != nil:
		plain(w, http.StatusBadRequest, err.Error())
	default:
		w.Header().Set("Content-Type", "application/json")
		_ = json.NewEncoder(w).Encode(result) // fails only if the client has gone
	}
}

func (s *Site) ofStorage(ask func(context.Context, *pg.DB, url.Values) (any, error)) apiHandler {
	return func(ctx context.Context, form url.Values) (any, error) {
		db, ok := s.Databases[form.Get("storage")]
		if !ok {
			return nil, fmt.Errorf("there is no storage named %q", form.Get("storage"))
		}
		return ask(ctx, db, form)
	}
}

func (s *Site) daemon(context.Context, url.Values) (any, error) {
	return struct {
		status.Daemon
		Recent map[string][]sample
	}{s.Daemon.Summary(), s.recent.get()}, nil
}

func database(ctx context.Context, db *pg.DB, _ url.Values) (any, error) {
	return status.OfDatabase(ctx, db)
}

// classCache keeps the result of the class scan, so that many open pages cause few scans.
type classCache struct {
	mu    sync.Mutex
	known map[*pg.DB]measuredClasses
}

type measuredClasses struct {
	classes []status.Class
	until   time.Time
}

func (c *classCache) get(ctx context.Context, db *pg.DB, _ url.Values) (any, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if started := time.Now(); started.After(c.known[db].until) {
		classes, err := status.LargestClasses(ctx, db)
		if err != nil {
			return nil, err
		}
		if c.known == nil {
			c.known = map[*pg.DB]measuredClasses{}
		}
		c.known[db] = measuredClasses{classes, time.Now().Add(max(classesAge, 50*time.Since(started)))}
	}
	return c.known[db].classes, nil
}

// Ids and the state go as text, since JavaScript would round their numbers.
type shownObject struct {
	OID, TID, Class, State string
	Problem                string // why there is no state
	Revisions              []shownRevision
	Referrers              []shownReferrer
}

type shownRevision struct {
	mend.Revision
	TID string
}

type shownReferrer struct{ OID, Class string }

func (s *Site) object(ctx context.Context, db *pg.DB, form url.Values) (any, error) {
	select {
	case s.reads <- struct{}{}:
		defer func() { <-s.reads }()
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	objects, err := mend.Open(ctx, db)
	if err != nil {
		return nil, err
	}
	defer objects.Close()
	oid, err := objects.Find(ctx, form.Get("object"))
	if err != nil {
		return nil, err
	}
	var tid uint64
	if form.Get("tid") != "" {
		tid, err = mend.ParseID(form.Get("tid"))
		if err != nil {
			return nil, err
		}
	}
	return show(ctx, objects, oid, zodb.TID(tid))
}

func show(ctx context.Context, objects *mend.Objects, oid zodb.OID, tid zodb.TID) (shownObject, error) {
	shown := shownObject{OID: oid.String()}
	revisions, err := objects.History(ctx, oid, zodb.MaxTID, listed)
	if err != nil {
		return shown, err
	}
	for _, r := range revisions {
		shown.Revisions = append(shown.Revisions, shownRevision{r, r.TID.String()})
	}
	referrers, err := objects.Referrers(ctx, oid, listed)
	if err != nil {
		return shown, err
	}
	for _, r := range referrers {
		shown.Referrers = append(shown.Referrers, shownReferrer{zodb.OID(r.Zoid).String(), r.Class})
	}
	found, err := objects.Get(ctx, oid, tid, query.Path{})
	shown.TID, shown.Class = found.TID.String(), found.Class
	var state bytes.Buffer
	if err == nil && len(found.Value) > shownBytes {
		err = fmt.Errorf("the state is too large for this page: use `pgjsonb-storaged object get %s`", oid)
	} else if err == nil {
		err = json.Indent(&state, found.Value, "", "  ")
	}
	shown.State = state.String()
	if err != nil {
		shown.Problem = err.Error()
	}
	return shown, nil
}
