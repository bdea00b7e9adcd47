package auth

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"os"
	"slices"
	"sync"
	"time"

	"go.uber.org/zap"
)

// rereadAfter keeps a flood of handshakes from becoming a flood of file reads.
const rereadAfter = time.Second

// ClientTLS returns settings that trust only the certificates in a PEM file.
func ClientTLS(caFile string) (*tls.Config, error) {
	text, err := os.ReadFile(caFile)
	if err != nil {
		return nil, fmt.Errorf("read the CA file: %w", err)
	}
	roots := x509.NewCertPool()
	if !roots.AppendCertsFromPEM(text) {
		return nil, fmt.Errorf("%s holds no certificate; give a PEM file with the peer's certificate or that of its authority", caFile)
	}
	return &tls.Config{RootCAs: roots, MinVersion: tls.VersionTLS12}, nil
}

// ServerTLS returns settings that present the certificate in two PEM files, and
// follow those files as they are renewed.
func ServerTLS(certFile, keyFile string, logger *zap.Logger) (*tls.Config, error) {
	c := &certificate{certFile: certFile, keyFile: keyFile, logger: logger, read: time.Now()}
	var err error
	if c.current, err = c.load(); err != nil {
		return nil, err
	}
	return &tls.Config{GetCertificate: c.get, MinVersion: tls.VersionTLS12}, nil
}

type certificate struct {
	certFile, keyFile string
	logger            *zap.Logger

	mu      sync.Mutex
	current *tls.Certificate
	read    time.Time
	failing bool
}

func (c *certificate) load() (*tls.Certificate, error) {
	pair, err := tls.LoadX509KeyPair(c.certFile, c.keyFile)
	if err != nil {
		return nil, fmt.Errorf("cannot use the TLS certificate %s with the key %s: %w", c.certFile, c.keyFile, err)
	}
	return &pair, nil
}

// get goes by the files' content, since a renewal may keep their times. Two
// files cannot be replaced at once, so a pair that does not load leaves the last
// good one in use.
func (c *certificate) get(*tls.ClientHelloInfo) (*tls.Certificate, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if time.Since(c.read) < rereadAfter {
		return c.current, nil
	}
	next, err := c.load()
	switch {
	case err == nil:
		if !slices.EqualFunc(next.Certificate, c.current.Certificate, slices.Equal) {
			c.logger.Info("took up the renewed TLS certificate", zap.String("file", c.certFile))
		}
		c.current = next
	case !c.failing:
		c.logger.Warn("kept the TLS certificate that was loaded before", zap.Error(err))
	}
	c.read, c.failing = time.Now(), err != nil
	return c.current, nil
}
