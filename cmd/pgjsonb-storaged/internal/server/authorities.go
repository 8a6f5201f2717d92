package server

import (
	"bytes"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"os"
	"path/filepath"
	"slices"
)

// authorities is what --tls-ca holds. As in ZEO, that may include revocation lists.
type authorities struct {
	pool    *x509.CertPool
	revoked map[issued]bool
}

// An issued identifies a certificate by its issuer and serial number.
type issued struct{ issuer, serial string }

func loadAuthorities(path string) (*authorities, error) {
	text, err := readFileOrFolder(path)
	if err != nil {
		return nil, err
	}
	var (
		certificates []*x509.Certificate
		lists        []*x509.RevocationList
	)
	a := &authorities{pool: x509.NewCertPool(), revoked: map[issued]bool{}}
	for block, rest := pem.Decode(text); block != nil; block, rest = pem.Decode(rest) {
		if block.Type == "X509 CRL" {
			list, err := x509.ParseRevocationList(block.Bytes)
			if err != nil {
				return nil, fmt.Errorf("read a revocation list in %s: %w", path, err)
			}
			lists = append(lists, list)
		} else if certificate, err := x509.ParseCertificate(block.Bytes); err == nil {
			certificates = append(certificates, certificate)
			a.pool.AddCert(certificate)
		}
	}
	if len(certificates) == 0 {
		return nil, fmt.Errorf("%s holds no PEM certificate", path)
	}
	for _, list := range lists {
		if !slices.ContainsFunc(certificates, func(c *x509.Certificate) bool { return list.CheckSignatureFrom(c) == nil }) {
			return nil, fmt.Errorf("cannot verify the revocation list of %q: add its issuer's certificate to %s", list.Issuer, path)
		}
		for _, entry := range list.RevokedCertificateEntries {
			a.revoked[issued{string(list.RawIssuer), entry.SerialNumber.String()}] = true
		}
	}
	return a, nil
}

func readFileOrFolder(path string) ([]byte, error) {
	entries, err := os.ReadDir(path)
	if err != nil {
		return os.ReadFile(path)
	}
	var texts [][]byte
	for _, entry := range entries {
		file := filepath.Join(path, entry.Name())
		if info, err := os.Stat(file); err == nil && info.IsDir() { // or a link to one
			continue
		}
		text, err := os.ReadFile(file)
		if err != nil {
			return nil, err
		}
		texts = append(texts, text)
	}
	return bytes.Join(texts, []byte("\n")), nil
}

func (a *authorities) refuseRevoked(state tls.ConnectionState) error {
	for _, c := range slices.Concat(state.VerifiedChains...) {
		if a.revoked[issued{string(c.RawIssuer), c.SerialNumber.String()}] {
			return fmt.Errorf("the certificate of %q is revoked", c.Subject)
		}
	}
	return nil
}
