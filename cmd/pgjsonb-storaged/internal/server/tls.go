package server

import (
	"bytes"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"time"

	"pgjsonb-storaged/zeoproto"
)

// TLSFiles names the PEM files of a TLS listener.
type TLSFiles struct {
	Certificate string
	Key         string // empty if it is in Certificate's file
	// Authorities is a file or a folder of the certificates that clients' own must
	// be, or be signed by. Empty means that clients need none.
	Authorities string
}

// LoadTLS reads the files for the connections to come. After an error, nothing has changed.
func (s *Server) LoadTLS(files TLSFiles) error {
	config, err := files.load()
	if err == nil {
		s.tls.Store(config)
	}
	return err
}

// load returns nil if no file is named.
func (f TLSFiles) load() (*tls.Config, error) {
	if f == (TLSFiles{}) {
		return nil, nil
	}
	if f.Certificate == "" {
		return nil, errors.New("TLS needs the daemon's own certificate: add --tls-cert")
	}
	if f.Key == "" {
		f.Key = f.Certificate
	}
	certificate, err := tls.LoadX509KeyPair(f.Certificate, f.Key)
	if err != nil {
		return nil, fmt.Errorf("load --tls-cert %s with its key %s (PEM, with no passphrase): %w", f.Certificate, f.Key, err)
	}
	config := &tls.Config{Certificates: []tls.Certificate{certificate}, MinVersion: tls.VersionTLS12}
	if f.Authorities != "" {
		trusted, err := loadAuthorities(f.Authorities)
		if err != nil {
			return nil, fmt.Errorf("load --tls-ca: %w", err)
		}
		config.ClientAuth, config.ClientCAs = tls.RequireAndVerifyClientCert, trusted.pool
		config.VerifyConnection = trusted.refuseRevoked
	}
	return config, nil
}

var errPlainClient = errors.New("this daemon serves TLS only: add an <ssl> section to the client's configuration")

// A peekedConn is a connection whose first bytes were read into a buffer. Read returns those first.
type peekedConn struct {
	net.Conn
	in io.Reader
}

func (c peekedConn) Read(p []byte) (int, error) { return c.in.Read(p) }

// startTLS puts the session on TLS. A TLS client speaks first and a plain one waits
// for the server, so silence tells them apart.
func (s *session) startTLS(config *tls.Config, deadline time.Time) error {
	first := make([]byte, 1)
	_ = s.conn.SetReadDeadline(time.Now().Add(tlsHelloTimeout)) // a failure shows in the read
	_, err := io.ReadFull(s.conn, first)
	_ = s.conn.SetReadDeadline(deadline)
	if errors.Is(err, os.ErrDeadlineExceeded) {
		return s.refusePlainClient()
	}
	if err != nil {
		return err
	}
	secure := tls.Server(peekedConn{s.conn, io.MultiReader(bytes.NewReader(first), s.conn)}, config)
	if err := secure.Handshake(); isOrdinaryClose(err) {
		return err
	} else if err != nil {
		return fmt.Errorf("TLS handshake: %w", err)
	}
	s.in.Reset(secure)
	s.out.conn = secure
	return nil
}

// refusePlainClient answers the first call, so that the remedy is in the client's log too.
func (s *session) refusePlainClient() error {
	s.out.encoding = zeoproto.Pickle
	s.out.sendFrame([]byte(string(zeoproto.Pickle) + protocolVersion))
	if _, err := zeoproto.ReadFrame(s.in, maxGreetingFrame); errors.Is(err, zeoproto.ErrFrameTooLarge) {
		return fmt.Errorf("the client took more than %s to begin its TLS handshake", tlsHelloTimeout)
	} else if err != nil {
		return err
	}
	if message, err := s.read(); err == nil && !message.IsHeartbeat() {
		s.out.sendRaw(zeoproto.Pickle.AppendError(nil, message.ID, errPlainClient))
	}
	return errPlainClient
}
