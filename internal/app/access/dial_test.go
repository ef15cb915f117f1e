package access

import (
	"net/url"
	"testing"

	syncbackend "github.com/quire-backup/quire/backend/syncretism"
	v3 "github.com/quire-backup/quire/backend/v3"
	"github.com/quire-backup/quire/internal/app/outcome"
)

func TestSyncretismURLs(t *testing.T) {
	t.Setenv("HOME", "/home/me")
	parse := func(text string) (syncbackend.Config, error) {
		u, err := url.Parse("syncretism://" + text)
		if err != nil {
			t.Fatal(err)
		}
		return parseSyncretismURL(u)
	}
	want := syncbackend.Config{Address: "[::1]:9", Path: "/my vault", KeyFile: "/home/me/a+b", Classic: true}
	if got, err := parse("[::1]:9/my%20vault?key=~/a+b&handshake=classic"); got != want || err != nil {
		t.Errorf("got %+v, %v", got, err)
	}
	for _, text := range []string{
		"h/v?key=k", ":9/v?key=k", "h:9?key=k", "h:9/v", "u:p@h:9/v?key=k", "h:9/v?key=k#1", "h:9/v?key=k&key=j",
		"h:9/v?key=k&handshake=old", "h:9/v?key=k&keyfile=k", "h:9/v?key=%zz",
	} {
		if _, err := parse(text); outcome.Code(err) != outcome.Usage {
			t.Errorf("%s: got %v", text, err)
		}
	}
}

func TestV3URLs(t *testing.T) {
	t.Setenv("HOME", "/home/me")
	parse := func(text string) (v3.Config, error) {
		u, err := url.Parse("v3://" + text)
		if err != nil {
			t.Fatal(err)
		}
		return parseV3Location(u)
	}
	want := v3.Config{Address: "[::1]:1256", User: "Test User", Name: "v", MeFile: "/home/me/a+b", PieceSize: 32 << 10}
	if got, err := parse("Test%20User@[::1]/v/?me=~/a+b&piece=32KiB"); got != want || err != nil {
		t.Errorf("got %+v, %v", got, err)
	}
	for _, text := range []string{"h:9/v", "u:p@h/v", "u@/v", "u@h", "u@h/a/b", "u@h/..", "u@h/v?me=", "u@h/v?key=k", "u@h/v?piece=9MiB", "u@h/v#1"} {
		if _, err := parse(text); outcome.Code(err) != outcome.Usage {
			t.Errorf("%s: got %v", text, err)
		}
	}
}
