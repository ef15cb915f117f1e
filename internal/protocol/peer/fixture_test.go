package peer

import (
	"context"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"errors"
	"net"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/coder/websocket"
	"go.uber.org/goleak"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/protocol/objectservice"
	"github.com/quire-backup/quire/internal/protocol/peer/identity"
	"github.com/quire-backup/quire/internal/protocol/peer/relay"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const password = "correct horse café"

// Keys are dear to make, so the tests share a few of the smallest size that is accepted.
var testKeys = sync.OnceValue(func() (keys [4][]byte) {
	for i := range keys {
		keys[i] = x509.MarshalPKCS1PrivateKey(must(rsa.GenerateKey(rand.Reader, 2048)))
	}
	return keys
})

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// fails wants err to be of a kind, if one is given, and it or its hint to hold words.
func fails(t *testing.T, err, kind error, words string) {
	t.Helper()
	if err == nil || kind != nil && !errors.Is(err, kind) || !strings.Contains(err.Error()+"\n"+hint.Of(err), words) {
		t.Fatalf("got %v (hint: %s), want %v with %q", err, hint.Of(err), kind, words)
	}
}

func background(t *testing.T, work func(context.Context)) (stop func()) {
	ctx, cancel := context.WithCancel(t.Context())
	done := make(chan struct{})
	go func() {
		defer close(done)
		work(ctx)
	}()
	stop = func() {
		cancel()
		<-done
	}
	t.Cleanup(stop)
	return stop
}

type machine struct {
	Machine
	identity.Public
	t *testing.T
}

func (m *machine) change(change func(*identity.State)) { check(m.t, m.Store.Note(change)) }

func (m *machine) trust(other *machine) {
	m.change(func(s *identity.State) { s.Trust(other.Fingerprint) })
}

func (m *machine) revoke(other *machine) {
	m.change(func(s *identity.State) { must(s.Find(other.Fingerprint.String())).Revoked = true })
}

func (m *machine) standing(other *machine) identity.Standing {
	return must(m.Store.Load()).Standing(other.Public)
}

// answers puts a person at the machine, and returns what they are shown.
func (m *machine) answers(yes bool) <-chan Contact {
	shown := make(chan Contact, 10)
	m.Confirm = func(_ context.Context, c Contact) (bool, error) {
		shown <- c
		return yes, nil
	}
	return shown
}

// world is a real relay behind a proxy, where a test can play a relay that misbehaves.
type world struct {
	t         *testing.T
	machines  int
	relayAt   string
	stopRelay func()
	url       string

	// frames, if set, sees each WebSocket message, and returns those to send in its place.
	frames atomic.Pointer[func(path string, toRelay bool, frame []byte) [][]byte]
	// takeOver, if set, gets both ends of each pipe that a joiner dials.
	takeOver atomic.Pointer[func(joiner, member net.Conn)]

	host     *machine
	dir      string
	address  Address
	events   chan Event
	stopHost func()
}

func newWorld(t *testing.T) *world {
	w := &world{t: t, relayAt: "127.0.0.1:0", dir: t.TempDir(), events: make(chan Event, 1000)}
	w.startRelay()
	target := must(url.Parse("http://" + w.relayAt))
	plain := &httputil.ReverseProxy{Rewrite: func(r *httputil.ProxyRequest) { r.SetURL(target) }, Transport: &http.Transport{DisableKeepAlives: true}}
	proxy := httptest.NewServer(http.HandlerFunc(func(rw http.ResponseWriter, r *http.Request) {
		if r.Header.Get("Upgrade") == "" || w.frames.Load() == nil && w.takeOver.Load() == nil || !w.intercept(rw, r, target.String()) {
			plain.ServeHTTP(rw, r)
		}
	}))
	plain.ErrorHandler = func(rw http.ResponseWriter, _ *http.Request, _ error) { rw.WriteHeader(http.StatusBadGateway) }
	t.Cleanup(proxy.Close)
	w.url, w.host = proxy.URL, w.machine("the-hosts-name")
	return w
}

func (w *world) intercept(rw http.ResponseWriter, r *http.Request, target string) bool {
	ctx := w.t.Context()
	inner, _, err := websocket.Dial(ctx, target+r.URL.Path, &websocket.DialOptions{HTTPClient: &http.Client{Transport: &http.Transport{DisableKeepAlives: true}}})
	if err != nil {
		return false
	}
	outer := must(websocket.Accept(rw, r, nil))
	hangUp := func() { _, _ = inner.CloseNow(), outer.CloseNow() }
	defer hangUp()
	if takeOver := w.takeOver.Load(); takeOver != nil && strings.HasPrefix(r.URL.Path, "/v1/sessions/") {
		(*takeOver)(websocket.NetConn(ctx, outer, websocket.MessageBinary), websocket.NetConn(ctx, inner, websocket.MessageBinary))
		return true
	}
	var both sync.WaitGroup
	for from, to := range map[*websocket.Conn]*websocket.Conn{inner: outer, outer: inner} {
		from.SetReadLimit(-1)
		both.Go(func() {
			defer func() { _ = to.Close(websocket.StatusNormalClosure, "") }()
			for {
				kind, frame, err := from.Read(ctx)
				if err != nil {
					return
				}
				frames := [][]byte{frame}
				if edit := w.frames.Load(); edit != nil {
					frames = (*edit)(r.URL.Path, from == outer, frame)
				}
				for _, frame := range frames {
					_ = to.Write(ctx, kind, frame) // the other direction notices
				}
			}
		})
	}
	both.Wait()
	return true
}

func (w *world) editFrames(edit func(path string, toRelay bool, frame []byte) [][]byte) {
	w.frames.Store(&edit)
}

func (w *world) startRelay() {
	l := must(net.Listen("tcp", w.relayAt))
	w.relayAt = l.Addr().String()
	w.stopRelay = background(w.t, func(ctx context.Context) { _ = relay.Serve(ctx, l, relay.Options{}) })
}

func (w *world) machine(name string) *machine {
	source := identity.Source{Name: "a test", Secret: func(string, bool) (string, error) { return name, nil }}
	m := &machine{Machine: Machine{Store: identity.NewStore(w.t.TempDir(), []identity.Source{source}), Name: name}, t: w.t}
	m.change(func(s *identity.State) {
		s.Self = identity.Secret{Installation: "installation", Key: testKeys()[w.machines]}
	})
	w.machines++
	m.Public = must(m.Store.Identity()).Public
	return m
}

// friend is a machine that the host trusts, and that trusts the host.
func (w *world) friend(name string) *machine {
	m := w.machine(name)
	m.trust(w.host)
	w.host.trust(m)
	return m
}

func (w *world) startHost(offer Offer) {
	host := must(NewHost(w.host.Machine, HostOptions{Offer: offer, Dir: w.dir, Relay: w.url, Password: password, Report: func(e Event) { w.events <- e }}))
	w.address = host.Address
	w.stopHost = background(w.t, func(ctx context.Context) { _ = host.Run(ctx) })
	w.await(Online)
}

func (w *world) await(kind EventKind) Event {
	for {
		if e := <-w.events; e.Kind == kind {
			return e
		}
	}
}

func (w *world) joinWith(m *machine, opt JoinOptions) (*Client, error) {
	client, err := Join(w.t.Context(), m.Machine, w.address, opt)
	if err == nil {
		w.t.Cleanup(func() { _ = client.Close() })
	}
	return client, err
}

// try joins, and leaves again.
func (w *world) try(m *machine, password string) error {
	client, err := w.joinWith(m, JoinOptions{Password: password, Wait: 1, Afresh: true})
	if err != nil {
		return err
	}
	return client.Close()
}

type testVault struct {
	*objectservice.Client
	t *testing.T
}

func (v testVault) put(name string, data []byte) error {
	return v.Put(v.t.Context(), name, data, backend.PutOptions{})
}

func (w *world) vault(m *machine) testVault {
	client, err := w.joinWith(m, JoinOptions{Password: password})
	check(w.t, err)
	v := client.Vault(time.Minute)
	w.t.Cleanup(func() { _ = v.Close() })
	return testVault{v, w.t}
}

// online waits until the relay shows n members.
func (w *world) online(n int) []Card {
	key := must(w.host.Store.Load()).Hosted[w.dir].SessionKey
	for {
		if cards := must(w.host.Online(w.t.Context(), w.address, key)); len(cards) == n {
			return cards
		}
		time.Sleep(10 * time.Millisecond)
	}
}
