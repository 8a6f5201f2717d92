package server

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"os"
	"path/filepath"
)

// TLSFiles names the PEM files of a TLS listener.
type TLSFiles struct {
	Certificate string
	Key         string // empty if it is in Certificate's file
	// Authorities is a file or a folder of the certificates that clients' own must
	// be, or be signed by. Empty means that clients need none.
	Authorities string
}

// Load returns the configuration, or nil if no file is named.
func (f TLSFiles) Load() (*tls.Config, error) {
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
		config.ClientAuth = tls.RequireAndVerifyClientCert
		if config.ClientCAs, err = loadAuthorities(f.Authorities); err != nil {
			return nil, fmt.Errorf("load --tls-ca: %w", err)
		}
	}
	return config, nil
}

func loadAuthorities(path string) (*x509.CertPool, error) {
	files := []string{path}
	if entries, err := os.ReadDir(path); err == nil {
		files = nil
		for _, entry := range entries {
			if !entry.IsDir() {
				files = append(files, filepath.Join(path, entry.Name()))
			}
		}
	}
	pool, found := x509.NewCertPool(), false
	for _, file := range files {
		pem, err := os.ReadFile(file)
		if err != nil {
			return nil, err
		}
		found = pool.AppendCertsFromPEM(pem) || found
	}
	if !found {
		return nil, fmt.Errorf("%s holds no PEM certificate", path)
	}
	return pool, nil
}
