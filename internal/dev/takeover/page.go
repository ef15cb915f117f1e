package takeover

import (
	"encoding/json"
	"io"
	"net/http"
	"net/http/cookiejar"
	"strings"

	"github.com/quire-backup/quire/internal/dev/binary"
	"github.com/quire-backup/quire/internal/dev/check"
)

// wantPage looks at the vault's earlier state as a browser would.
func (p person) wantPage(address, at string) {
	command := binary.Command(p.T, p.env, "ui", address, "--as-of", at, "--no-open", "--json")
	out := check.Must(command.StdoutPipe())
	check.OK(command.Start())
	defer func() { _, _ = command.Process.Kill(), command.Wait() }()
	var ready struct{ URL string }
	check.OK(json.NewDecoder(out).Decode(&ready))
	browser := http.Client{Jar: check.Must(cookiejar.New(nil))}
	first := check.Must(browser.Get(ready.URL))
	check.OK(first.Body.Close())
	reply := check.Must(browser.Get(check.Must(first.Request.URL.Parse("files")).String()))
	defer reply.Body.Close()
	if page := string(check.Must(io.ReadAll(reply.Body))); reply.StatusCode != http.StatusOK || !strings.Contains(page, "srv") || !strings.Contains(page, "as it was on") {
		p.Fatalf("the page is %s:\n%s", reply.Status, page)
	}
}
