package notice

import (
	"context"
	"crypto/tls"
	"encoding/pem"
	"fmt"
	"net"
	"net/http/httptest"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/wneessen/go-mail"

	"github.com/quire-backup/quire/internal/dev/check"
)

// Only on Linux does SSL_CERT_FILE say whom to trust.
func trustedServer(t *testing.T) *tls.Config {
	lender := httptest.NewTLSServer(nil)
	defer lender.Close()
	roots := filepath.Join(t.TempDir(), "roots.pem")
	check.OK(os.WriteFile(roots, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: lender.Certificate().Raw}), 0o600))
	t.Setenv("SSL_CERT_FILE", roots)
	return &tls.Config{Certificates: lender.TLS.Certificates}
}

func TestEmailOverTLS(t *testing.T) {
	listener, heard := check.Must(tls.Listen("tcp", "127.0.0.1:0", trustedServer(t))), make(chan []string, 1)
	defer listener.Close()
	go serveMail(listener, nil, heard)
	check.OK(address(fmt.Sprintf("smtps://me:word@%s?to=a@example.org", listener.Addr())).Send(t.Context(), awkward))
	if said := strings.Join(<-heard, "\n"); !strings.Contains(said, "AUTH PLAIN") || !strings.Contains(said, "letter:") {
		t.Error(said)
	}
}

func TestEmailToAnotherMachineInsistsOnSTARTTLS(t *testing.T) {
	secure := trustedServer(t)
	for _, c := range []struct {
		name, host string
		offered    *tls.Config
		arrives    bool
	}{
		{"offered", "example.com", secure, true},
		{"not offered", "example.com", nil, false},
		{"another's certificate", "mail.invalid", secure, false},
	} {
		listener, heard := check.Must(net.Listen("tcp", "127.0.0.1:0")), make(chan []string, 1)
		go serveMail(listener, c.offered, heard)
		conn := check.Must(net.Dial("tcp", listener.Addr().String())) // The name is never looked up.
		toListener := mail.WithDialContextFunc(func(_ context.Context, _, asked string) (net.Conn, error) {
			if asked != c.host+":587" {
				t.Errorf("%s: it dials %s", c.name, asked)
			}
			return conn, nil
		})
		err := check.Must(email(check.Must(url.Parse("smtp://me:word@"+c.host+"?to=a@example.org")), toListener))(t.Context(), awkward)
		_, _ = conn.Close(), listener.Close()
		said := strings.Join(<-heard, "\n")
		if (err == nil) != c.arrives || strings.Contains(said, "AUTH") != c.arrives || strings.Contains(said, "letter:") != c.arrives {
			t.Errorf("%s: got %v after:\n%s", c.name, err, said)
		}
	}
}
