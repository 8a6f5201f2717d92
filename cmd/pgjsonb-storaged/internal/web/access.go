package web

import (
	"crypto/sha256"
	"crypto/subtle"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"strings"
)

// Access says who may see more than the probes.
type Access struct {
	Token string   // empty if none is needed
	Hosts []string // names that the daemon goes by, beside localhost
}

func (a Access) guard(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		header := w.Header()
		header.Set("Content-Security-Policy", "default-src 'self'; frame-ancestors 'none'; base-uri 'none'; form-action 'none'")
		header.Set("X-Content-Type-Options", "nosniff")
		header.Set("Cache-Control", "no-store")
		switch {
		case !a.allowsHost(r.Host):
			plain(w, http.StatusMisdirectedRequest, "this daemon does not go by that name: add it with --http-host")
		case !a.acceptsToken(r):
			header.Set("WWW-Authenticate", `Basic realm="pgjsonb-storaged"`)
			plain(w, http.StatusUnauthorized, "give the daemon's --http-token, as a bearer token or as the password of any user name")
		default:
			next.ServeHTTP(w, r)
		}
	})
}

// allowsHost prevents DNS rebinding, in which a web page points its own host name at
// this machine. That needs a name, so every IP address is allowed.
func (a Access) allowsHost(host string) bool {
	if name, _, err := net.SplitHostPort(host); err == nil {
		host = name
	}
	if _, err := netip.ParseAddr(strings.Trim(host, "[]")); err == nil {
		return true
	}
	same := func(name string) bool { return strings.EqualFold(name, strings.TrimSuffix(host, ".")) }
	return same("localhost") || slices.ContainsFunc(a.Hosts, same)
}

func (a Access) acceptsToken(r *http.Request) bool {
	given, bearer := strings.CutPrefix(r.Header.Get("Authorization"), "Bearer ")
	if !bearer {
		_, given, _ = r.BasicAuth()
	}
	got, wanted := sha256.Sum256([]byte(given)), sha256.Sum256([]byte(a.Token))
	return a.Token == "" || subtle.ConstantTimeCompare(got[:], wanted[:]) == 1
}
