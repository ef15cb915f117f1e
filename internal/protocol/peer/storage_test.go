package peer

import (
	"bytes"
	"encoding/base64"
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/dev/conformance"
	"github.com/quire-backup/quire/internal/protocol/objectservice"
	"github.com/quire-backup/quire/internal/protocol/peer/relay"
)

func (v testVault) holds(name string, want []byte) {
	v.t.Helper()
	if got, err := conformance.Read(v.t, v, name, 0, -1); err != nil || !bytes.Equal(got, want) {
		v.t.Fatalf("%s holds %d bytes (%v), not the %d that were sent", name, len(got), err, len(want))
	}
}

func (w *world) dirOf(m *machine) string { return must(clientDir(w.dir, m.ID, m.Fingerprint)) }

func TestARelayThatTampers(t *testing.T) {
	data := conformance.Bytes(1, 2<<20)
	for name, tamper := range map[string]func([]byte) [][]byte{
		"alters": func(frame []byte) [][]byte {
			frame[len(frame)/2] ^= 1
			return [][]byte{frame}
		},
		"drops":   func([]byte) [][]byte { return nil },
		"replays": func(frame []byte) [][]byte { return [][]byte{frame, frame} },
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t)
			laptop := w.friend("laptop")
			w.startHost(Offer{})
			var up, down atomic.Int32 // how many more large frames to spoil
			var always atomic.Bool
			w.editFrames(func(path string, toRelay bool, frame []byte) [][]byte {
				left := map[bool]*atomic.Int32{true: &up, false: &down}[toRelay]
				if strings.HasPrefix(path, "/v1/sessions/") && (always.Load() && toRelay || len(frame) > 16000 && left.Add(-1) == 0) {
					return tamper(frame)
				}
				return [][]byte{frame}
			})
			v := w.vault(laptop)
			up.Store(1)
			check(t, v.put("a", data))
			down.Store(1)
			if v.holds("a", data); up.Load() > 0 || down.Load() > 0 || v.Requests() < 4 {
				t.Fatal("nothing was tampered with")
			}

			always.Store(true)
			laptop.Patience = time.Second
			if err := w.try(laptop, password); !errors.Is(err, errBroken) && !errors.Is(err, relay.ErrSilent) {
				t.Fatalf("a relay that spoils everything: %v", err)
			}
			if !bytes.Equal(must(os.ReadFile(filepath.Join(w.dirOf(laptop), DefaultVault, "a"))), data) {
				t.Fatal("the object on the host's disk differs")
			}
		})
	}
}

func TestTheRelaySeesNoSecret(t *testing.T) {
	w := newWorld(t)
	var mu sync.Mutex
	var recording []byte
	w.editFrames(func(path string, _ bool, frame []byte) [][]byte {
		mu.Lock()
		defer mu.Unlock()
		recording = slices.Concat(recording, []byte(path), frame)
		return [][]byte{frame}
	})
	laptop, second := w.friend("the-laptops-name"), w.friend("the-seconds-name")
	w.startHost(Offer{Quota: 987654321})
	w.address.Vault = "the-vaults-name"
	v := w.vault(laptop)
	w.online(2)
	check(t, errors.Join(v.put("the-objects-name", []byte("the-objects-bytes")), w.try(second, password)))
	v.holds("the-objects-name", []byte("the-objects-bytes"))
	must(conformance.Names(t, v, ""))

	mu.Lock()
	defer mu.Unlock()
	if !bytes.Contains(recording, []byte(w.address.Session)) || !bytes.Contains(recording, []byte(`"card"`)) || len(recording) < 10_000 {
		t.Fatal("the recording is incomplete")
	}
	for _, secret := range []string{
		password, "the-hosts-name", "the-laptops-name", "the-seconds-name", "the-vaults-name", "the-objects-name", "the-objects-bytes",
		"987654321", laptop.ID, w.host.ID, string(laptop.Key.N.Bytes()), string(must(laptop.Store.Load()).Joined[w.address.Session].SessionKey),
	} {
		spellings := []string{secret, fmt.Sprintf("%x", secret)}
		for shift := range 3 {
			spellings = append(spellings, base64.StdEncoding.EncodeToString([]byte(secret[shift:shift+(len(secret)-shift)/3*3])))
		}
		for _, spelling := range spellings {
			if bytes.Contains(recording, []byte(spelling)) {
				t.Errorf("the relay saw %q", secret)
			}
		}
	}
}

func TestClientsAreKeptApart(t *testing.T) {
	w := newWorld(t)
	owner, snoop := w.friend("owner"), w.friend("snoop")
	w.startHost(Offer{})
	owned := w.vault(owner)
	check(t, owned.put("secret", []byte("mine")))
	v := w.vault(snoop)
	_, err := conformance.Read(t, v, "secret", 0, -1)
	fails(t, err, fs.ErrNotExist, "")
	check(t, errors.Join(v.Delete(t.Context(), "secret"), v.put("secret", []byte("other"))))

	// A client of its own making skips the checks in ours.
	transport := objectservice.NewTransport(must(w.joinWith(snoop, JoinOptions{})).redial)
	defer transport.Close()
	theirs := filepath.Base(w.dirOf(owner))
	for _, target := range []string{
		"/vaults/backup/v1/object?name=../../" + theirs + "/backup/secret", "/vaults/backup/v1/object?name=" + filepath.Join(w.dirOf(owner), "backup/secret"),
		"/vaults/../v1/object?name=" + theirs + "/backup/secret", "/vaults/%2e%2e/v1/object?name=" + theirs + "/backup/secret",
		"/vaults/..%2f" + theirs + "%2fbackup/v1/object?name=secret", "/vaults//v1/object?name=backup/secret", "/vaults/../v1/list?prefix=", "/v1/list?prefix=",
	} {
		resp := must(transport.RoundTrip(must(http.NewRequestWithContext(t.Context(), http.MethodGet, "http://peer"+target+"&offset=0&length=-1", nil))))
		if check(t, resp.Body.Close()); resp.StatusCode != http.StatusBadRequest {
			t.Errorf("%s: status %d", target, resp.StatusCode)
		}
	}
	owned.holds("secret", []byte("mine"))
}

func TestAQuotaSpansAClientsVaults(t *testing.T) {
	w := newWorld(t)
	laptop, other := w.friend("laptop"), w.friend("other")
	w.startHost(Offer{Quota: 100_000, AppendOnly: true})
	data := make([]byte, 60_000)
	first := w.vault(laptop)
	check(t, errors.Join(first.put("a", data), first.put("a", data), w.vault(other).put("a", data)))
	fails(t, first.put("a", nil), backend.ErrDenied, "append-only")
	fails(t, first.Delete(t.Context(), "a"), backend.ErrDenied, "append-only")
	w.address.Vault = "second"
	fails(t, w.vault(laptop).put("a", data), backend.ErrFull, "quota")
	first.holds("a", data)
}

func TestRevokingEndsLiveConnections(t *testing.T) {
	for _, hostRevokes := range []bool{true, false} {
		w := newWorld(t)
		laptop := w.friend("laptop")
		w.startHost(Offer{})
		v := w.vault(laptop)
		check(t, v.put("a", nil))
		if hostRevokes {
			w.host.revoke(laptop)
		} else {
			laptop.revoke(w.host)
		}
		var err error
		for ; err == nil; time.Sleep(10 * time.Millisecond) {
			err = v.Flush(t.Context())
		}
		fails(t, err, backend.ErrDenied, "revoked")
		laptop.answers(true)
		fails(t, w.try(laptop, password), backend.ErrDenied, "revoked")
		must(os.Stat(filepath.Join(w.dirOf(laptop), DefaultVault, "a")))
	}
}

func TestAnUploadOutlivesTheRelayAndAFlushTheHost(t *testing.T) {
	w := newWorld(t)
	laptop := w.friend("laptop")
	w.startHost(Offer{})
	ctx, v, data := t.Context(), w.vault(laptop), conformance.Bytes(1, backend.MaxPut+9)
	u := must(v.Begin(ctx, "large", int64(len(data)), backend.PutOptions{}))
	check(t, u.Put(ctx, 0, data[:backend.MaxPut]))
	w.stopRelay()
	w.startRelay()
	check(t, errors.Join(u.Put(ctx, 1, data[backend.MaxPut:]), u.Commit(ctx), v.put("kept", []byte("x"))))

	w.stopHost()
	w.startHost(Offer{})
	check(t, v.Flush(ctx))
	v.holds("large", data)

	check(t, v.put("torn", []byte("x")))
	w.stopHost()
	check(t, os.Truncate(filepath.Join(w.dirOf(laptop), DefaultVault, "torn"), 0))
	w.startHost(Offer{})
	fails(t, v.Flush(ctx), nil, "torn was lost or damaged")
}

func TestTheOwnerMayMoveAVaultAway(t *testing.T) {
	w := newWorld(t)
	laptop := w.friend("laptop")
	w.startHost(Offer{})
	before := w.vault(laptop)
	check(t, errors.Join(before.put("a", nil), before.Flush(t.Context()), before.Close()))
	check(t, os.RemoveAll(filepath.Join(w.dirOf(laptop), DefaultVault)))
	after := w.vault(laptop)
	check(t, errors.Join(after.put("b", nil), after.Flush(t.Context())))
}

func TestGrant(t *testing.T) {
	for _, how := range []string{"by fingerprint", "by id", "by an id not yet met"} {
		t.Run(how, func(t *testing.T) {
			w := newWorld(t)
			lost, heir, bystander := w.friend("lost"), w.machine("heir"), w.friend("bystander")
			w.startHost(Offer{})
			old := w.vault(lost)
			check(t, errors.Join(old.put("a", []byte("data")), old.Close()))
			w.host.revoke(lost)
			_, _, err := Grant(w.host.Store, lost.ID, heir.Fingerprint.String())
			fails(t, err, nil, "trust it first")
			heir.trust(w.host)
			w.host.trust(heir)

			to := heir.ID
			switch how {
			case "by fingerprint":
				to = heir.Fingerprint.String()
			case "by id":
				must(conformance.Names(t, w.vault(heir), ""))
			}
			moves, waits, err := Grant(w.host.Store, strings.ToLower(lost.ID), to)
			if check(t, err); waits != (how == "by an id not yet met") || waits != (len(moves) == 0) {
				t.Fatalf("moves %v, waits %v", moves, waits)
			}
			if names := must(conformance.Names(t, w.vault(bystander), "")); len(names) > 0 {
				t.Fatalf("another client got %v", names)
			}
			w.vault(heir).holds("a", []byte("data"))
			if len(must(w.host.Store.Load()).Grants) > 0 {
				t.Fatal("the grant still waits")
			}
		})
	}
}

func TestAGrantReplacesNoVault(t *testing.T) {
	w := newWorld(t)
	old, heir := w.friend("old"), w.friend("heir")
	w.startHost(Offer{})
	olds, heirs := w.vault(old), w.vault(heir)
	check(t, errors.Join(olds.put("a", []byte("old")), heirs.put("a", []byte("heir"))))
	_, _, err := Grant(w.host.Store, old.ID, heir.ID)
	fails(t, err, nil, "nothing was moved")
	_, _, err = Grant(w.host.Store, old.ID, old.ID)
	fails(t, err, nil, "the same")
	olds.holds("a", []byte("old"))
	heirs.holds("a", []byte("heir"))
}

func TestTheDiskSaysWhoOwnsWhat(t *testing.T) {
	w := newWorld(t)
	laptop := w.friend("laptop")
	w.startHost(Offer{})
	check(t, w.vault(laptop).put("a", []byte("data")))
	w.stopHost()
	w.host = w.machine("a new host")
	w.host.trust(laptop)
	laptop.trust(w.host)
	w.startHost(Offer{})
	w.vault(laptop).holds("a", []byte("data"))
}
