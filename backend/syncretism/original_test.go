//go:build original

package syncretism_test

import (
	"errors"
	"net"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/dev/binary"
	"github.com/quire-backup/quire/internal/dev/conformance"
	"github.com/quire-backup/quire/internal/dev/servetest"
)

// eachOriginal runs test with both generations of the original program.
func eachOriginal(t *testing.T, test func(t *testing.T, program string, s *site)) {
	for variable, classic := range map[string]bool{"SYNCRETISM_CURRENT": false, "SYNCRETISM_CLASSIC": true} {
		t.Run(variable, func(t *testing.T) {
			program := os.Getenv(variable)
			if program == "" {
				t.Fatalf("%s must be the path of the original program", variable)
			}
			s := newSite(t)
			s.Classic = classic
			for name, size := range map[string]int{"done": 5, "empty": 0, "a b/c": 700, "one": 1 << 20, "deep/er/more": 3<<20 + 1} {
				write(t, s.Path+"/"+name, string(conformance.Bytes(byte(size), size)))
			}
			test(t, program, s)
		})
	}
}

// serveOriginal has to choose the port, since the original cannot.
func (s *site) serveOriginal(t *testing.T, program string) {
	probe, err := net.Listen("tcp", servetest.AnyPort)
	must(t, err)
	s.Address = probe.Addr().String()
	must(t, probe.Close())
	server := exec.CommandContext(t.Context(), program, "-s", "-k", s.KeyFile, s.Address, s.Path)
	must(t, server.Start())
	t.Cleanup(func() { _ = server.Wait() })
	for range 100 {
		time.Sleep(50 * time.Millisecond)
		if conn, err := net.Dial("tcp", s.Address); err == nil {
			must(t, conn.Close())
			return
		}
	}
	t.Fatal("the original server did not start")
}

func run(t *testing.T, command *exec.Cmd) string {
	t.Helper()
	out, err := command.CombinedOutput()
	if err != nil {
		t.Fatalf("%v: %v\n%s", command.Args, err, out)
	}
	return string(out)
}

// pullThrice makes a first, a changed and an unchanged pull, and returns the local directory.
func (s *site) pullThrice(t *testing.T, client func(args ...string) *exec.Cmd) string {
	local := t.TempDir()
	pull := func(wantChanges int) {
		out := "\n" + run(t, client("-c", "-k", s.KeyFile, s.Address, s.Path, local))
		if got := strings.Count(out, "\nU ") + strings.Count(out, "\nR "); got != wantChanges {
			t.Errorf("want %d changes:%s", wantChanges, out)
		}
		run(t, exec.Command("diff", "-r", "-x", "odd*", s.Path, local))
	}
	pull(5)
	write(t, s.Path+"/done", "other")
	write(t, s.Path+"/new", "file")
	must(t, os.Remove(s.Path+"/one"))
	pull(3)
	pull(0)
	return local
}

func TestOriginalClient(t *testing.T) {
	eachOriginal(t, func(t *testing.T, program string, s *site) {
		for _, fatal := range []string{"odd-ü", "odd../x", "odd" + strings.Repeat("n", 249)} {
			write(t, s.Path+"/"+fatal, "x")
		}
		local := s.serve(t).pullThrice(t, func(args ...string) *exec.Cmd { return exec.Command(program, args...) })
		write(t, local+"/odd-ü", "the original lists this name, but aborts if told to remove it")
		run(t, exec.Command(program, "-c", "-k", s.KeyFile, s.Address, s.Path, local))
	})
}

func TestOriginalServer(t *testing.T) {
	eachOriginal(t, func(t *testing.T, program string, s *site) {
		s.serveOriginal(t, program)
		quire := func(args ...string) *exec.Cmd {
			if s.Classic {
				args = append(args, "--classic")
			}
			return binary.Command(t, binary.Env(t.TempDir()), append([]string{"syncretism"}, args...)...)
		}
		local := s.pullThrice(t, quire)
		write(t, s.Path+"/odd-ü", "the original sends this name, but aborts if it is sent back")
		for range 2 {
			run(t, quire("-c", "-k", s.KeyFile, s.Address, s.Path, local))
		}
		run(t, exec.Command("diff", "-r", s.Path, local))
	})
}

func TestOriginalServerRefusesTheExtensionAndGoesOn(t *testing.T) {
	eachOriginal(t, func(t *testing.T, program string, s *site) {
		s.serveOriginal(t, program)
		for range 3 {
			b := s.open(t, "")
			wantReadOnly(t, b, errors.ErrUnsupported)
			wantObject(t, b, "done", string(conformance.Bytes(5, 5)))
		}
		if s.Classic {
			s.Classic = false
			_, err := s.try(t, "")
			wantKind(t, err, backend.ErrDenied)
			s.Classic = true
		}
		s.KeyFile = servetest.Key(t)
		_, err := s.try(t, "")
		wantKind(t, err, backend.ErrDenied)
	})
}
