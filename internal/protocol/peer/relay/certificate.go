package relay

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"sync"
	"time"

	"github.com/quire-backup/quire/internal/base/textfile"
)

const maxPEM = 4 << 20

// Certificate is a pair of PEM files. They are read again as they are used, so that
// a renewal needs no restart.
type Certificate struct {
	certFile, keyFile string

	mu     sync.Mutex
	pair   *tls.Certificate
	loaded time.Time
}

// LoadCertificate reads a certificate chain and its key, which may be in one file.
func LoadCertificate(certFile, keyFile string) (*Certificate, error) {
	c := &Certificate{certFile: certFile, keyFile: keyFile}
	return c, c.load()
}

func (c *Certificate) load() error {
	c.loaded = time.Now()
	cert, err := textfile.Read(c.certFile, maxPEM)
	if err != nil {
		return err
	}
	key, err := textfile.Read(c.keyFile, maxPEM)
	if err != nil {
		return err
	}
	pair, err := tls.X509KeyPair([]byte(cert), []byte(key))
	if err != nil {
		return fmt.Errorf("%s and %s are not a PEM certificate and its key: %w", c.certFile, c.keyFile, err)
	}
	c.pair = &pair
	return nil
}

func (c *Certificate) current(*tls.ClientHelloInfo) (*tls.Certificate, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if time.Since(c.loaded) > time.Minute {
		_ = c.load() // half way through a renewal, the old pair still serves
	}
	return c.pair, nil
}

// LoadRoots returns the system's certificate authorities and those in a PEM file.
func LoadRoots(file string) (*x509.CertPool, error) {
	text, err := textfile.Read(file, maxPEM)
	if err != nil {
		return nil, err
	}
	roots, err := x509.SystemCertPool()
	if err != nil {
		roots = x509.NewCertPool()
	}
	if !roots.AppendCertsFromPEM([]byte(text)) {
		return nil, fmt.Errorf("%s holds no PEM certificate", file)
	}
	return roots, nil
}
