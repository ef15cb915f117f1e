package notice

import (
	"crypto/tls"
	"encoding/pem"
	"fmt"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/quire-backup/quire/internal/dev/check"
)

// Only on Linux does SSL_CERT_FILE say whom to trust.
func TestEmailOverTLS(t *testing.T) {
	lender := httptest.NewTLSServer(nil)
	defer lender.Close()
	roots := filepath.Join(t.TempDir(), "roots.pem")
	check.OK(os.WriteFile(roots, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: lender.Certificate().Raw}), 0o600))
	t.Setenv("SSL_CERT_FILE", roots)
	listener, heard := check.Must(tls.Listen("tcp", "127.0.0.1:0", &tls.Config{Certificates: lender.TLS.Certificates})), make(chan []string, 1)
	defer listener.Close()
	go serveMail(listener, heard)
	check.OK(address(fmt.Sprintf("smtps://me:word@%s?to=a@example.org", listener.Addr())).Send(t.Context(), awkward))
	if said := strings.Join(<-heard, "\n"); !strings.Contains(said, "AUTH PLAIN") || !strings.Contains(said, "letter:") {
		t.Error(said)
	}
}
