package identity

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha256"
	"crypto/x509"
	"errors"
	"fmt"
	"math/big"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/quire-backup/quire/internal/base/hint"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func fixed(name, secret string) Source {
	return Source{name, func(string, bool) (string, error) { return secret, nil }}
}

func trust(s *Store, f Fingerprint) error {
	return s.Update(func(state *State) error {
		state.Trust(f)
		return nil
	})
}

func TestAnIdentityLivesOnOneMachine(t *testing.T) {
	dir, here := t.TempDir(), []Source{fixed("the machine id", "here")}
	first := must(NewStore(dir, here).Identity())
	hash := sha256.Sum256(must(x509.MarshalPKIXPublicKey(first.Key)))
	sum := sha256.Sum256(append([]byte(first.Installation), hash[:]...))
	if first.Key.N.BitLen() != 3072 || first.Fingerprint != hash || !regexp.MustCompile(`^[A-Z]{4}-[A-Z]{3}-[A-Z]{3}$`).MatchString(first.ID) ||
		strings.ReplaceAll(first.ID, "-", "") != Letters(sum[:], 10) {
		t.Fatalf("%s has %d bits and the fingerprint %s", first.ID, first.Key.N.BitLen(), first.Fingerprint)
	}
	path := filepath.Join(dir, fileName)
	sealed := must(os.ReadFile(path))
	if bytes.Contains(sealed, []byte(first.Installation)) {
		t.Fatal("the file is not sealed")
	}
	for _, elsewhere := range [][]Source{{fixed("the machine id", "there")}, {fixed(keyVariable, "here")}, nil} {
		if _, err := NewStore(dir, elsewhere).Identity(); !errors.Is(err, ErrSealed) || !strings.Contains(hint.Of(err), "--rotate") {
			t.Fatalf("on another machine: %v", err)
		}
	}
	// A better source that turns up later changes nothing.
	if again := must(NewStore(dir, append([]Source{fixed("the keychain", "new")}, here...)).Identity()); again.ID != first.ID {
		t.Fatal("the identity changed")
	}

	there := NewStore(dir, []Source{fixed("the machine id", "there")})
	if setAside := must(there.Rotate()); !bytes.Equal(must(os.ReadFile(setAside)), sealed) || must(there.Identity()).ID == first.ID {
		t.Fatal("rotating must keep the old file, and make a new identity")
	}
}

func TestNoSecretIsNeverAConstant(t *testing.T) {
	_, err := NewStore(t.TempDir(), []Source{KeychainSource(nil), fixed("the machine id", "")}).Identity()
	if err == nil || !strings.Contains(hint.Of(err), keyVariable) {
		t.Fatalf("got %v", err)
	}
	for _, id := range []string{"", "\n", "uninitialized\n", strings.Repeat("0", 32), "FFFFFFFF-FFFF-FFFF-FFFF-FFFFFFFFFFFF"} {
		if usableMachineID(id) != "" {
			t.Errorf("%q was taken for a machine id", id)
		}
	}
	t.Setenv(keyVariable, " key\r")
	if sources := MachineSources(); len(sources) != 1 || must(sources[0].Secret("", false)) != "key" {
		t.Fatal("the variable must be the only source")
	}
}

type fakeKeychain struct {
	items  map[string]string
	locked error
}

func (k *fakeKeychain) Get(_ context.Context, item string) (string, error) {
	return k.items[item], k.locked
}
func (k *fakeKeychain) Delete(context.Context, string) error { return errors.ErrUnsupported }

func (k *fakeKeychain) Set(_ context.Context, item, value string) error {
	if k.locked == nil {
		k.items[item] = value
	}
	return k.locked
}

func TestKeychain(t *testing.T) {
	keychain := &fakeKeychain{items: map[string]string{}}
	sources, dir := []Source{KeychainSource(keychain), fixed("the machine id", "id")}, t.TempDir()
	if err := errors.Join(trust(NewStore(dir, sources), Fingerprint{1}), trust(NewStore(t.TempDir(), sources), Fingerprint{2})); err != nil {
		t.Fatal(err)
	}
	if len(keychain.items) != 2 || len(must(NewStore(dir, sources).Load()).Peers) != 1 {
		t.Fatal("each file must have an item of its own")
	}
	keychain.locked = errors.New("locked")
	if _, err := NewStore(dir, sources).Identity(); !errors.Is(err, ErrSealed) || !strings.Contains(err.Error(), "keychain") {
		t.Fatalf("a locked keychain: %v", err)
	}
	for _, unreachable := range []Source{sources[0], KeychainSource(nil)} {
		if _, err := NewStore(dir, []Source{unreachable}).Identity(); !strings.HasPrefix(hint.Of(err), "run this in a login session") {
			t.Fatalf("a keychain that is out of reach: %v; hint: %s", err, hint.Of(err))
		}
	}
	if err := trust(NewStore(t.TempDir(), sources), Fingerprint{}); err != nil {
		t.Fatalf("a first use falls back on the machine id: %v", err)
	}
}

func TestConcurrentUpdatesAllLand(t *testing.T) {
	store := NewStore(t.TempDir(), []Source{fixed("x", "x")})
	var group errgroup.Group
	for i := range 10 {
		group.Go(func() error { return trust(store, Fingerprint{byte(i)}) })
	}
	if err := group.Wait(); err != nil || len(must(store.Load()).Peers) != 10 {
		t.Fatalf("%d of 10: %v", len(must(store.Load()).Peers), err)
	}
}

func TestWeakKeysAreRefused(t *testing.T) {
	for _, key := range []any{&must(rsa.GenerateKey(rand.Reader, 1024)).PublicKey, ed25519.PublicKey{}, &rsa.PublicKey{N: new(big.Int).Lsh(big.NewInt(1), 2046), E: 65537}} {
		if _, err := NewPublic("x", key); err == nil {
			t.Errorf("%T was accepted", key)
		}
	}
}

func TestTheKeyConfirmedLastWins(t *testing.T) {
	var state State
	old, fresh := Public{ID: "AAAA-AAA-AAA", Fingerprint: Fingerprint{1}}, Public{ID: "AAAA-AAA-AAA", Fingerprint: Fingerprint{2}}
	confirm := func(p Public) {
		for i := range state.Peers { // the clock may be coarse
			state.Peers[i].Since = state.Peers[i].Since.Add(-time.Second)
		}
		state.Trust(p.Fingerprint)
		state.Met(p, "name")
	}
	want := func(a, b Standing) {
		t.Helper()
		if state.Standing(old) != a || state.Standing(fresh) != b {
			t.Fatalf("standings %v and %v, want %v and %v", state.Standing(old), state.Standing(fresh), a, b)
		}
	}
	want(Unknown, Unknown)
	confirm(old)
	want(Trusted, Changed)
	confirm(fresh)
	want(Revoked, Trusted)
	if must(state.Find("aaaa aaa aaa")).Fingerprint != fresh.Fingerprint {
		t.Fatal("the id must lead to the trusted key")
	}
	confirm(old)
	want(Trusted, Revoked)

	other := Public{ID: "BBBB-BBB-BBB", Fingerprint: Fingerprint{3}}
	confirm(other)
	other.ID = old.ID
	state.Met(other, "thief")
	want(Trusted, Revoked)
}

func TestSpellings(t *testing.T) {
	f := Fingerprint(sha256.Sum256(nil))
	for _, text := range []string{f.String(), strings.ToUpper(f.String()) + "\r\n", "sha256:" + f.String(), fmt.Sprintf("\ufeff% x", f[:])} {
		var got Fingerprint
		if err := got.UnmarshalText([]byte(text)); err != nil || got != f {
			t.Errorf("%q: %v", text, err)
		}
	}
	for _, text := range []string{"", f.String()[:32], f.String() + "00", "ABCD-EFG-HIJ"} {
		if new(Fingerprint).UnmarshalText([]byte(text)) == nil {
			t.Errorf("%q was accepted", text)
		}
	}
	if id, _ := ParseID("abcd\u2013efg hij"); id != "ABCD-EFG-HIJ" || Letters([]byte{2, 165}, 4) != "ABAB" { // 677 is 26*26 + 1
		t.Errorf("%q, %q", id, Letters([]byte{2, 165}, 4))
	}
}

func TestSafetyKey(t *testing.T) {
	a, b := Fingerprint{1}, Fingerprint{2}
	sum := sha256.Sum256([]byte(string(a[:]) + string(b[:]) + "ABCDEFGHIJKL"))
	for _, got := range []string{SafetyKey(a, b, "ABCDEFGHIJKL"), SafetyKey(b, a, "ABCDEFGHIJKL")} {
		if len(strings.Fields(got)) != 8 || strings.ReplaceAll(got, " ", "") != fmt.Sprintf("%x", sum[:16]) {
			t.Errorf("got %q", got)
		}
	}
}
