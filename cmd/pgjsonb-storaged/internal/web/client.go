package web

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"strings"

	"pgjsonb-storaged/cmd/pgjsonb-storaged/internal/status"
)

// Ask returns a report on each storage of the daemon whose --http is address.
func Ask(ctx context.Context, address, token string) ([]status.Report, error) {
	c := newClient(address, token)
	defer c.CloseIdleConnections()
	var daemon status.Daemon
	if err := c.get(ctx, "daemon", "", &daemon); err != nil {
		return nil, fmt.Errorf("ask the daemon at %s (does it run, with --http?): %w", address, err)
	}
	reports := make([]status.Report, len(daemon.Storages))
	for i, storage := range daemon.Storages {
		r := &reports[i]
		r.Daemon = &storage
		err := c.get(ctx, "database", storage.Name, &r.Database)
		if err == nil && r.WantsClasses() {
			err = c.get(ctx, "classes", storage.Name, &r.Classes)
		}
		if err != nil {
			return nil, fmt.Errorf("storage %s: %w", storage.Name, err)
		}
	}
	return reports, nil
}

type client struct {
	http.Client
	token string
}

func newClient(address, token string) *client {
	network := "tcp"
	if rest, isURL := strings.CutPrefix(address, "http://"); isURL {
		address = strings.TrimSuffix(rest, "/")
	} else if strings.Contains(address, "/") {
		network = "unix"
	}
	dial := func(ctx context.Context, _, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, network, address)
	}
	return &client{http.Client{Transport: &http.Transport{DialContext: dial}, Timeout: requestTimeout}, token}
}

func (c *client) get(ctx context.Context, route, storage string, into any) error {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://localhost/api/"+route+"?storage="+url.QueryEscape(storage), nil)
	if err != nil {
		return err
	}
	request.Header.Set("Authorization", "Bearer "+c.token)
	reply, err := c.Do(request)
	if err != nil {
		return errors.Unwrap(err) // without the made-up URL
	}
	defer reply.Body.Close()
	if reply.StatusCode != http.StatusOK {
		text, _ := io.ReadAll(io.LimitReader(reply.Body, 300)) // the status says enough without it
		return fmt.Errorf("%s: %q", reply.Status, strings.TrimSpace(string(text)))
	}
	return json.NewDecoder(reply.Body).Decode(into)
}
