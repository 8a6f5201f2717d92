package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/pflag"

	"pgjsonb-storaged/cmd/pgjsonb-storaged/internal/server"
	"pgjsonb-storaged/cmd/pgjsonb-storaged/internal/web"
)

// accessFlags say where the daemon listens, and for whom.
type accessFlags struct {
	listen, http string
	noAuth       bool
	tls          server.TLSFiles
	web          web.Access
}

func (f *accessFlags) register(flags *pflag.FlagSet) {
	flags.StringVar(&f.listen, "listen", "127.0.0.1:8100", "HOST:PORT, or the path of a Unix socket")
	flags.StringVar(&f.tls.Certificate, "tls-cert", "", "serve TLS with this PEM certificate `file`")
	flags.StringVar(&f.tls.Key, "tls-key", "", "the certificate's key `file` (default: in --tls-cert)")
	flags.StringVar(&f.tls.Authorities, "tls-ca", "", "require client certificates that this PEM file or folder (`path`) vouches for")
	flags.BoolVar(&f.noAuth, "no-auth", false, "listen beyond loopback with no client certificates: whoever can connect owns the site")
	flags.StringVar(&f.http, "http", "", "serve the status page, /metrics, /healthz and /readyz on this `address`")
	flags.StringVar(&f.web.Token, "http-token", "", "require this for the page and /metrics; safer in PGJSONB_HTTP_TOKEN")
	flags.StringArrayVar(&f.web.Hosts, "http-host", nil, "a host `name` that the page may be asked for by, beside localhost; repeatable")
}

// open returns the listeners for ZEO and, if it is wanted, for HTTP.
func (f *accessFlags) open(ctx context.Context) (zeo, http net.Listener, err error) {
	if !f.noAuth && f.tls.Authorities == "" && server.BeyondLoopback(ctx, f.listen) {
		return nil, nil, fmt.Errorf("--listen %s reaches beyond this machine, and ZEO's protocol has no passwords: "+
			"require client certificates with --tls-cert and --tls-ca, or give --no-auth on a network that you trust", f.listen)
	}
	if f.http != "" && f.web.Token == "" && server.BeyondLoopback(ctx, f.http) {
		return nil, nil, errors.New("--http reaches beyond this machine, and its page shows every object: set PGJSONB_HTTP_TOKEN or --http-token")
	}
	zeo, err = server.Listen(f.listen)
	if err != nil {
		return nil, nil, fmt.Errorf("--listen: %w", err)
	}
	if f.http != "" {
		http, err = server.Listen(f.http)
		if err != nil {
			_ = zeo.Close()
			return nil, nil, fmt.Errorf("--http: %w", err)
		}
	}
	return zeo, http, nil
}

// reloadOnHangup catches SIGHUP from now on, and returns the service that acts on it.
func (f *accessFlags) reloadOnHangup(srv *server.Server, log *slog.Logger) func(context.Context) {
	hangups := make(chan os.Signal, 1)
	signal.Notify(hangups, syscall.SIGHUP)
	return func(ctx context.Context) {
		for {
			select {
			case <-ctx.Done():
				return
			case <-hangups:
			}
			if err := srv.LoadTLS(f.tls); err != nil {
				log.Error("cannot reload the certificates; the old ones stay", "error", err)
			} else {
				log.Info("reloaded", "certificate", f.tls.Certificate)
			}
		}
	}
}
