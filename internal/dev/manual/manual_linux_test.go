// Package manual runs the commands that the documentation gives, on the real program.
//
// The sh blocks of a page run in one shell, in order. So do its HTML comments that start with
// "given" or "then", which set a scene or check an outcome. A line that ends in
// "# exits with N" must do so, and any other must succeed.
package manual

import (
	"context"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/quire-backup/quire/backend/b2"
	"github.com/quire-backup/quire/internal/dev/b2server"
	"github.com/quire-backup/quire/internal/dev/binary"
	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/takeover"
)

const top = "../../.."

var (
	steps    = regexp.MustCompile("(?ms)^```sh\n(.*?)^```$|^<!-- (?:given|then)\n(.*?)^-->$")
	failing  = regexp.MustCompile(`(?m)^(.*?) +# exits with (\d+)$`)
	testLine = regexp.MustCompile(`(?m)^(go test \S+).*$`)
)

func read(t *testing.T, name string) string {
	text, err := os.ReadFile(filepath.Join(top, name))
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

// TestMain is also the intruder of a page, in the bucket that the variable names.
func TestMain(m *testing.M) {
	address := os.Getenv("INTRUDE_IN")
	if address == "" {
		os.Exit(m.Run())
	}
	ctx := context.Background()
	check.OK(takeover.Vandalize(ctx, check.Must(b2.Open(ctx, check.Must(b2.ParseURL(check.Must(url.Parse(address)))))), nil))
}

func run(t *testing.T, page string, more ...string) {
	t.Parallel()
	script := "set -x\nintrude() { INTRUDE_IN=$BUCKET \"$INTRUDER\"; }\n"
	for _, step := range steps.FindAllStringSubmatch(page, -1) {
		// Under set -e, a command before && may fail unnoticed.
		text := strings.ReplaceAll(step[1]+step[2], " && ", "; ")
		script += failing.ReplaceAllString(text, `code=0; $1 || code=$$?; test $$code = $2`)
	}
	if strings.Count(script, "quire ") < 10 {
		t.Fatalf("the page's commands were not found:\n%s", script)
	}
	home := t.TempDir()
	env := binary.Env(home, "QUIRE_PASSPHRASE=the first one", "QUIRE_NEW_PASSPHRASE=the second one", "GOBIN="+filepath.Join(home, "go/bin"),
		"XDG_CONFIG_HOME=", "XDG_CACHE_HOME=", "GOTELEMETRY=off", "GOPROXY=off", "GOFLAGS=-buildvcs=false",
		"PATH="+filepath.Dir(binary.Path(t))+":"+os.Getenv("PATH"))
	for _, name := range []string{"GOCACHE", "GOMODCACHE", "GOROOT"} {
		value, err := exec.Command("go", "env", name).Output()
		if err != nil {
			t.Fatal(err)
		}
		env = append(env, name+"="+strings.TrimSpace(string(value)))
	}
	shell := exec.CommandContext(t.Context(), "bash", "-e", "-o", "pipefail", "-c", script)
	shell.Dir, shell.Env = top, append(env, more...)
	if out, err := shell.CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
}

func TestReadme(t *testing.T) {
	page := read(t, "README.md")
	// The one command that cannot run from inside itself is run by CI.
	if command := testLine.FindStringSubmatch(page); command == nil || !strings.Contains(read(t, ".ci/run"), command[1]) {
		t.Fatalf("CI does not run the README's test command %q", command)
	}
	run(t, testLine.ReplaceAllString(page, ""))
}

func TestRecovery(t *testing.T) {
	server := b2server.Start(t, b2server.Options{Lockable: true})
	run(t, read(t, "docs/recovery.md"), append(server.Env(), "BUCKET="+server.URL("vault"), "INTRUDER="+check.Must(os.Executable()))...)
}

func TestLinksLeadSomewhere(t *testing.T) {
	pages, _ := filepath.Glob(top + "/docs/*.md")
	for _, page := range append(pages, top+"/README.md") {
		text, _ := os.ReadFile(page)
		for _, link := range regexp.MustCompile(`\]\(([\w./-]+)(#[\w-]+)?\)`).FindAllSubmatch(text, -1) {
			if _, err := os.Stat(filepath.Join(filepath.Dir(page), string(link[1]))); err != nil {
				t.Errorf("%s: %v", page, err)
			}
		}
	}
}
