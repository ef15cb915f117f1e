package peer

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/protocol/peer/identity"
	"github.com/quire-backup/quire/internal/protocol/peer/relay"
)

func TestFirstContact(t *testing.T) {
	w := newWorld(t)
	laptop := w.machine("laptop")
	atHost, atLaptop := w.host.answers(true), laptop.answers(true)
	w.startHost(Offer{Quota: 1 << 30})
	client, err := w.joinWith(laptop, JoinOptions{AskPassword: func(context.Context) (string, error) { return " correct horse cafe\u0301\r", nil }})
	check(t, err)
	first, second := <-atHost, <-atLaptop
	if first.SafetyKey != second.SafetyKey || !first.Ask || !second.Ask || first.ID != laptop.ID || second.ID != w.host.ID {
		t.Fatalf("the host saw %+v, and the laptop %+v", first, second)
	}
	if client.Host.Name != "the-hosts-name" || client.Host.Offer.Quota != 1<<30 || w.await(Joined).Client.Name != "laptop" {
		t.Fatalf("the host's card: %+v", client.Host)
	}

	w.address.Relay = "" // it is remembered, like the password
	if check(t, w.try(laptop, "")); len(atHost)+len(atLaptop) > 0 {
		t.Fatal("peers that trust each other were asked")
	}

	laptop.change(func(s *identity.State) { s.Peers = nil })
	check(t, w.try(laptop, ""))
	if third, fourth := <-atHost, <-atLaptop; third.Ask || !fourth.Ask || third.SafetyKey != fourth.SafetyKey || third.SafetyKey == first.SafetyKey {
		t.Fatalf("only the laptop should be asked, about a fresh key: %+v, %+v", third, fourth)
	}
}

func TestEitherPersonCanSayNo(t *testing.T) {
	for _, hostSays := range []bool{true, false} {
		w := newWorld(t)
		laptop := w.machine("laptop")
		w.host.answers(hostSays)
		laptop.answers(!hostSays)
		w.startHost(Offer{})
		fails(t, w.try(laptop, password), backend.ErrDenied, "not confirmed")
		if w.await(Refused); w.host.standing(laptop) != identity.Unknown || laptop.standing(w.host) != identity.Unknown {
			t.Fatal("one side trusts the other")
		}
	}
}

func TestUnattendedNeedsTrustBothWays(t *testing.T) {
	w := newWorld(t)
	laptop := w.machine("laptop")
	w.startHost(Offer{})
	fails(t, w.try(laptop, password), backend.ErrDenied, "quire peer trust "+w.host.Fingerprint.String())
	laptop.trust(w.host)
	fails(t, w.try(laptop, password), backend.ErrDenied, "quire peer trust "+laptop.Fingerprint.String())
	w.host.trust(laptop)
	fails(t, w.try(laptop, ""), backend.ErrDenied, "QUIRE_PEER_PASSWORD")
	check(t, w.try(laptop, password))
}

func TestWrongPasswordsAreLimited(t *testing.T) {
	w := newWorld(t)
	guesser, other := w.friend("guesser"), w.friend("other")
	w.startHost(Offer{})
	for range freeGuesses {
		fails(t, w.try(guesser, "guess"), backend.ErrDenied, "wrong session password")
	}
	fails(t, w.try(guesser, password), backend.ErrDenied, "too many")
	if len(must(guesser.Store.Load()).Joined) > 0 {
		t.Fatal("the session was saved")
	}
	check(t, w.try(other, password))
}

// between makes the relay end TLS with a key of its own on each side, and copy what is inside.
func between(w *world, mallory *machine) {
	self := must(mallory.unseal())
	w.takeOver.Store(new(func(joiner, member net.Conn) {
		near, err := self.secure(w.t.Context(), joiner, false, nil)
		if err != nil {
			return
		}
		far := must(self.secure(w.t.Context(), member, true, nil))
		var both sync.WaitGroup
		for from, to := range map[net.Conn]net.Conn{near.joined(): far.joined(), far.joined(): near.joined()} {
			both.Go(func() {
				_, _ = io.Copy(to, from)
				_ = to.Close()
			})
		}
		both.Wait()
	}))
}

func TestARelayThatSwapsKeys(t *testing.T) {
	w := newWorld(t)
	laptop, mallory := w.machine("laptop"), w.machine("mallory")
	atHost, atLaptop := w.host.answers(true), laptop.answers(true)
	w.startHost(Offer{})
	between(w, mallory)
	// Even if both people say yes without looking, the password is not given away.
	fails(t, w.try(laptop, password), backend.ErrDenied, "not the host of session")
	if a, b := <-atHost, <-atLaptop; a.SafetyKey == b.SafetyKey {
		t.Fatal("the safety keys are the same")
	}
}

func TestAPinnedPeerRefusesASwappedKey(t *testing.T) {
	w := newWorld(t)
	laptop, mallory := w.friend("laptop"), w.machine("mallory")
	w.startHost(Offer{})
	check(t, w.try(laptop, password))
	between(w, mallory)
	fails(t, w.try(laptop, password), backend.ErrDenied, "WARNING")

	shown := laptop.answers(false)
	w.host.trust(mallory)
	if fails(t, w.try(laptop, password), backend.ErrDenied, "not confirmed"); !(<-shown).Changed {
		t.Fatal("the person was not warned")
	}
	laptop.trust(mallory) // a friend, but not this session's host
	fails(t, w.try(laptop, password), backend.ErrDenied, "not the host of session")
}

func TestAKnownIDWithANewKey(t *testing.T) {
	w := newWorld(t)
	laptop, earlier := w.machine("laptop"), identity.Public{Fingerprint: identity.Fingerprint{1}}
	laptop.trust(w.host)
	w.host.change(func(s *identity.State) { s.Peers = []identity.Peer{{Fingerprint: earlier.Fingerprint, ID: laptop.ID}} })
	w.startHost(Offer{})
	fails(t, w.try(laptop, password), backend.ErrDenied, "under a different key")
	fails(t, w.await(Refused).Err, backend.ErrDenied, "WARNING")

	w.stopHost()
	shown := w.host.answers(true)
	w.startHost(Offer{})
	check(t, w.try(laptop, password))
	if !(<-shown).Changed || must(w.host.Store.Load()).Standing(earlier) != identity.Revoked {
		t.Fatal("the key confirmed last must win, after a warning")
	}
}

func TestEveryOnlineMemberIsMet(t *testing.T) {
	w := newWorld(t)
	member, joiner := w.friend("member"), w.friend("joiner")
	w.startHost(Offer{AppendOnly: true})
	w.vault(member)
	if cards := w.online(2); !cards[0].Offer.AppendOnly || cards[1].Name != "member" {
		t.Fatalf("cards: %+v", cards)
	}
	check(t, w.try(joiner, password))
	member.trust(joiner)
	member.revoke(joiner)
	fails(t, w.try(joiner, password), backend.ErrDenied, member.ID+" refused: it has revoked")
}

func TestASilentMemberFailsTheJoin(t *testing.T) {
	w := newWorld(t)
	member, joiner := w.friend("member"), w.friend("joiner")
	w.startHost(Offer{})
	w.vault(member)
	w.online(2)
	w.editFrames(func(path string, _ bool, frame []byte) [][]byte {
		if strings.HasPrefix(path, "/v1/sessions/") && !strings.HasSuffix(path, w.address.Session) {
			return nil
		}
		return [][]byte{frame}
	})
	joiner.Patience = 3 * time.Second
	fails(t, w.try(joiner, password), relay.ErrSilent, "the member "+member.ID+" gave no answer")
	if len(must(joiner.Store.Load()).Joined) > 0 {
		t.Fatal("the session was saved")
	}
}

// pair is the two ends of a channel on a connection in memory, where time is the test's.
func pair(t *testing.T, a, b *machine) (ours, theirs *channel) {
	near, far := net.Pipe()
	t.Cleanup(func() { check(t, errors.Join(near.Close(), far.Close())) })
	var accepting sync.WaitGroup
	accepting.Go(func() { theirs = must(must(b.unseal()).secure(t.Context(), far, false, nil)) })
	ours = must(must(a.unseal()).secure(t.Context(), near, true, nil))
	accepting.Wait()
	return ours, theirs
}

func TestSilenceLasts30SecondsButPeopleGetLonger(t *testing.T) {
	w := newWorld(t)
	laptop := w.machine("laptop")
	synctest.Test(t, func(t *testing.T) {
		ours, theirs := pair(t, laptop, w.host)
		go func() {
			_ = theirs.meanwhile(t.Context(), func(context.Context) error {
				time.Sleep(10*time.Minute + time.Second)
				return nil
			})
			_ = theirs.send("yes")
		}()
		check(t, ours.receive(new(string)))
		began := time.Now()
		if fails(t, ours.receive(new(string)), relay.ErrSilent, "30s"); time.Since(began) != 30*time.Second {
			t.Fatalf("gave up after %v", time.Since(began))
		}
	})
}

func TestProofsAreBound(t *testing.T) {
	w := newWorld(t)
	laptop := w.machine("laptop")
	ours, theirs := pair(t, laptop, w.host)
	another, _ := pair(t, laptop, w.host)
	proof := ours.passwordProof("p", "s", laptop.Public)
	if !bytes.Equal(proof, theirs.passwordProof("p", "s", laptop.Public)) {
		t.Fatal("the two ends disagree")
	}
	for i, other := range [][]byte{ours.passwordProof("p", "z", laptop.Public), ours.passwordProof("p", "s", w.host.Public), another.passwordProof("p", "s", laptop.Public)} {
		if bytes.Equal(proof, other) {
			t.Errorf("proof %d is the same", i)
		}
	}

	// The far end answers each signature with one for a meeting that differs, or with our own.
	m := meeting{"s", "j", "m"}
	for _, claimed := range []meeting{m, {"z", "j", "m"}, {"s", "z", "m"}, {"s", "j", "z"}, {"s", "m", "j"}, {}} {
		go func() {
			var signature []byte
			if _ = theirs.receive(&signature); claimed != (meeting{}) {
				signature = must(theirs.sign(claimed))
			}
			_ = theirs.send(signature)
		}()
		if err := ours.exchangeSignatures(m); (err == nil) != (claimed == m) {
			t.Errorf("%v: %v", claimed, err)
		}
	}
}

func TestTheAddressSurvivesRestarts(t *testing.T) {
	w := newWorld(t)
	opt := HostOptions{Dir: filepath.Join(w.dir, "new"), Relay: w.url}
	first := must(NewHost(w.host.Machine, opt))
	opt.Dir += string(filepath.Separator) + "."
	again := must(NewHost(w.host.Machine, opt))
	opt.NewPassword = true
	renewed := must(NewHost(w.host.Machine, opt))
	if first.GeneratedPassword == "" || again.GeneratedPassword != first.GeneratedPassword || renewed.GeneratedPassword == first.GeneratedPassword ||
		again.Address != first.Address || renewed.Address != first.Address || bytes.Equal(renewed.session.SessionKey, first.session.SessionKey) {
		t.Fatalf("%v, %v, %v", first.Address, again.Address, renewed.Address)
	}
	check(t, os.Remove(filepath.Clean(opt.Dir)))
	_, err := NewHost(w.host.Machine, opt)
	fails(t, err, nil, "is the disk mounted?")
}

func TestTheTermsSurviveRestartsUntilTheyAreLifted(t *testing.T) {
	w := newWorld(t)
	for i, c := range []struct {
		given HostOptions
		want  Offer
	}{
		{HostOptions{Offer: Offer{Quota: 9, AppendOnly: true}}, Offer{Quota: 9, AppendOnly: true}},
		{HostOptions{}, Offer{Quota: 9, AppendOnly: true}},
		{HostOptions{Offer: Offer{Quota: 7}, MayDelete: true}, Offer{Quota: 7}},
		{HostOptions{NoQuota: true}, Offer{}},
		{HostOptions{}, Offer{}},
	} {
		c.given.Dir, c.given.Relay = filepath.Join(w.dir, "new"), w.url
		if got := must(NewHost(w.host.Machine, c.given)).Offer(); got != c.want {
			t.Errorf("start %d offers %+v, want %+v", i+1, got, c.want)
		}
	}
}

func TestAHostThatIsAway(t *testing.T) {
	w := newWorld(t)
	laptop := w.friend("laptop")
	w.startHost(Offer{})
	w.stopHost()
	w.online(0)
	fails(t, w.try(laptop, password), relay.ErrOffline, "is `quire peer host` running")
}

func TestAddresses(t *testing.T) {
	session := strings.Repeat("a", 26)
	want := Address{session, "My.vault", "https://[::1]:8443/a b"}
	for _, text := range []string{want.String(), " PEER://" + strings.ToUpper(session) + "/My.vault/?relay=https://[::1]:8443/a%20b\r\n"} {
		if got, err := ParseAddress(text); err != nil || got != want {
			t.Errorf("%q: %v, %v", text, got, err)
		}
	}
	for _, rest := range []string{"a/x", "/..", "/%2e%2e", "/a/b", "/a%2Fb", "//", `/a\b`, "/.a", "/a.", "/a?password=hunter2", "/a#b", ":1/a"} {
		if got, err := ParseAddress("peer://" + session + rest); err == nil && got.Vault != "" || err != nil && strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%q: %v, %v", rest, got, err)
		}
	}
}

func FuzzEnvelope(f *testing.F) {
	f.Add([]byte("\x00\x00\x00\x0b{\"body\":{}}"))
	f.Add([]byte("\xff\xff\xff\xff"))
	f.Fuzz(func(t *testing.T, data []byte) {
		r := bytes.NewReader(data)
		if _, err := readEnvelope(r); len(data)-r.Len() > 4+maxMessage || err == nil && len(data) < 6 {
			t.Fatalf("read %d bytes: %v", len(data)-r.Len(), err)
		}
	})
}
