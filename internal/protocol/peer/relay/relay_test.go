package relay

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"encoding/json"
	"errors"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/coder/websocket"
	"go.uber.org/goleak"

	"github.com/quire-backup/quire/internal/protocol/peer/relay/relaytest"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func want(t *testing.T, err, kind error) {
	t.Helper()
	if !errors.Is(err, kind) {
		t.Fatalf("got %v, want %v", err, kind)
	}
}

// background runs work until the test ends, or the function that it returns is called.
func background(t *testing.T, work func(context.Context)) (stop func()) {
	ctx, cancel := context.WithCancel(t.Context())
	var running sync.WaitGroup
	running.Go(func() { work(ctx) })
	t.Cleanup(running.Wait)
	return func() {
		cancel()
		running.Wait()
	}
}

func serve(t *testing.T, address string, opt Options) (*Client, func()) {
	l := must(net.Listen("tcp", address))
	return must(NewClient("http://"+l.Addr().String(), nil)), background(t, func(ctx context.Context) {
		if err := Serve(ctx, l, opt); err != nil {
			t.Error(err)
		}
	})
}

func start(t *testing.T, opt Options) *Client {
	c, _ := serve(t, "127.0.0.1:0", opt)
	return c
}

func newKey() (ed25519.PrivateKey, string) {
	public, key, _ := ed25519.GenerateKey(nil)
	return key, Address(public)
}

func echo(conn net.Conn) { _, _ = io.Copy(conn, conn) }

// listen returns each change of status, and at last the error from Listen.
func listen(t *testing.T, c *Client, l Listening) <-chan error {
	statuses := make(chan error, 1000)
	l.Status = func(err error) bool {
		statuses <- err
		return true
	}
	background(t, func(ctx context.Context) { statuses <- c.Listen(ctx, l) })
	return statuses
}

func host(t *testing.T, c *Client) (key ed25519.PrivateKey, session string, statuses <-chan error) {
	key, session = newKey()
	return key, session, listen(t, c, Listening{Key: key, Pass: NewPass(key, session), Card: []byte("card"), Answer: echo})
}

func online(t *testing.T, c *Client) string {
	_, session, statuses := host(t, c)
	want(t, <-statuses, nil)
	return session
}

func echoes(t *testing.T, c *Client, session string) {
	t.Helper()
	conn := must(c.Dial(t.Context(), session, session))
	defer conn.Close()
	sent, got := make([]byte, 5*MaxFrame+1), make([]byte, 5*MaxFrame+1)
	must(rand.Read(sent))
	background(t, func(context.Context) { _, _ = conn.Write(sent) })
	if must(io.ReadFull(conn, got)); !bytes.Equal(got, sent) {
		t.Fatal("the bytes differ")
	}
}

func raw(t *testing.T, c *Client, path string) *websocket.Conn {
	ws, _, err := c.open(t.Context(), path)
	want(t, err, nil)
	t.Cleanup(func() { hangUp(ws) })
	return ws
}

// dropped returns once the relay has ended the connection.
func dropped(t *testing.T, ws *websocket.Conn) websocket.StatusCode {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	_, data, err := ws.Read(ctx)
	if err == nil || ctx.Err() != nil {
		t.Fatalf("the connection lives on: %d bytes, %v", len(data), err)
	}
	return websocket.CloseStatus(err)
}

func TestForwardsAndCounts(t *testing.T) {
	c := start(t, Options{})
	session := online(t, c)
	echoes(t, c, session)
	if members := must(c.Members(t.Context(), session)); len(members) != 1 || members[0].Address != session || string(members[0].Card) != "card" {
		t.Fatalf("members: %v", members)
	}
	_, absent := newKey()
	_, err := c.Dial(t.Context(), session, absent)
	want(t, err, ErrOffline)

	resp := must(c.web(func(conn net.Conn) net.Conn { return conn }).Get(c.URL + "/healthz"))
	defer resp.Body.Close()
	var health struct {
		Status   string
		Sessions int
	}
	if want(t, json.NewDecoder(resp.Body).Decode(&health), nil); health.Status != "ok" || health.Sessions != 1 {
		t.Fatalf("health: %+v", health)
	}
}

func TestTLS(t *testing.T) {
	certFile, keyFile, err := relaytest.WriteCertificate(t.TempDir())
	want(t, err, nil)
	// As Notepad saves it.
	text := "\ufeff" + strings.ReplaceAll(string(must(os.ReadFile(certFile))), "\n", "\r\n")
	want(t, os.WriteFile(certFile, []byte(text), 0o600), nil)
	certificate := must(LoadCertificate(certFile, keyFile))
	plain := start(t, Options{Certificate: certificate})
	url := strings.Replace(plain.URL, "http", "https", 1)
	c := must(NewClient(url, must(LoadRoots(certFile))))
	session := online(t, c)
	echoes(t, c, session)
	_, err = must(NewClient(url, nil)).Dial(t.Context(), session, session)
	want(t, err, ErrNotRelay)

	old := must(certificate.current(nil))
	_, _, err = relaytest.WriteCertificate(strings.TrimSuffix(certFile, "cert.pem"))
	want(t, err, nil)
	certificate.loaded = time.Time{}
	if bytes.Equal(must(certificate.current(nil)).Certificate[0], old.Certificate[0]) {
		t.Fatal("a renewed certificate was not read")
	}
}

func TestAStrangerCannotTakeAnAddress(t *testing.T) {
	c := start(t, Options{})
	key, session, statuses := host(t, c)
	want(t, <-statuses, nil)
	public := key.Public().(ed25519.PublicKey)
	stranger, strangerAddress := newKey()
	strangerPublic := stranger.Public().(ed25519.PublicKey)
	for name, forge := range map[string]func(challenge string) claim{
		"the host's key, signed by another": func(challenge string) claim {
			return claim{public, ed25519.Sign(stranger, claimText(challenge, nil)), NewPass(key, session), nil}
		},
		"the host's recorded claim": func(string) claim {
			return claim{public, ed25519.Sign(key, claimText("an earlier challenge", nil)), NewPass(key, session), nil}
		},
		"the host's pass": func(challenge string) claim {
			return claim{strangerPublic, ed25519.Sign(stranger, claimText(challenge, nil)), NewPass(key, session), nil}
		},
		"a pass of its own making": func(challenge string) claim {
			return claim{strangerPublic, ed25519.Sign(stranger, claimText(challenge, nil)), Pass{public, NewPass(stranger, strangerAddress).Signature}, nil}
		},
		"nothing": func(string) claim { return claim{} },
	} {
		line, n := newControl(raw(t, c, "/v1/listen"), time.Minute), notice{}
		want(t, line.receive(t.Context(), &n), nil)
		want(t, line.send(t.Context(), forge(n.Challenge)), nil)
		if status := dropped(t, line.ws); status != statusRefused {
			t.Errorf("%s: status %v", name, status)
		}
	}
	echoes(t, c, session)
}

func TestTheOwnerReplacesItself(t *testing.T) {
	c := start(t, Options{})
	key, session, first := host(t, c)
	want(t, <-first, nil)
	want(t, <-listen(t, c, Listening{Key: key, Pass: NewPass(key, session), Answer: echo}), nil)
	want(t, <-first, ErrReplaced)
	echoes(t, c, session)
}

func TestAListenerOutlivesTheRelay(t *testing.T) {
	c, stop := serve(t, "127.0.0.1:0", Options{})
	_, session, statuses := host(t, c)
	want(t, <-statuses, nil)
	stop()
	if <-statuses == nil {
		t.Fatal("it did not notice")
	}
	serve(t, strings.TrimPrefix(c.URL, "http://"), Options{})
	for <-statuses != nil {
	}
	echoes(t, c, session)
}

func TestOversizedFrames(t *testing.T) {
	c := start(t, Options{})
	session := online(t, c)
	pipe := raw(t, c, "/v1/sessions/"+session+"/"+session)
	_ = pipe.Write(t.Context(), websocket.MessageBinary, make([]byte, MaxFrame+1)) // it may be cut off already
	dropped(t, pipe)

	line := newControl(raw(t, c, "/v1/listen"), time.Minute)
	want(t, line.receive(t.Context(), &notice{}), nil)
	_ = line.send(t.Context(), claim{Card: make([]byte, maxControl)})
	dropped(t, line.ws)
	echoes(t, c, session)
}

func TestAnOversizedFrameFromTheRelay(t *testing.T) {
	web := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		ws := must(websocket.Accept(w, r, nil))
		defer hangUp(ws)
		_ = ws.Write(r.Context(), websocket.MessageBinary, make([]byte, 2*MaxFrame))
	}))
	defer web.Close()
	conn := must(must(NewClient(web.URL, nil)).Dial(t.Context(), "a", "b"))
	defer conn.Close()
	_, err := conn.Read(make([]byte, 1))
	want(t, err, errPipe)
}

func TestIdleConnectionsAreDropped(t *testing.T) {
	c := start(t, Options{Idle: 1500 * time.Millisecond})
	session := online(t, c)
	pipe := raw(t, c, "/v1/sessions/"+session+"/"+session)
	socket := must(net.Dial("tcp", strings.TrimPrefix(c.URL, "http://")))
	defer socket.Close()
	unclaimed := newControl(raw(t, c, "/v1/listen"), time.Minute)
	want(t, unclaimed.receive(t.Context(), &notice{}), nil)

	key, mute := newKey()
	line, n := newControl(raw(t, c, "/v1/listen"), time.Minute), notice{}
	want(t, line.receive(t.Context(), &n), nil)
	want(t, line.send(t.Context(), claim{key.Public().(ed25519.PublicKey), ed25519.Sign(key, claimText(n.Challenge, nil)), NewPass(key, mute), nil}), nil)
	want(t, line.receive(t.Context(), &n), nil)
	if _, err := c.Dial(t.Context(), mute, mute); !errors.Is(err, ErrSilent) && !errors.Is(err, ErrOffline) {
		t.Fatalf("a listener that never answers: %v", err)
	}

	dropped(t, pipe)
	dropped(t, unclaimed.ws)
	want(t, line.receive(t.Context(), &n), nil) // the call
	dropped(t, line.ws)
	_, err := socket.Read(make([]byte, 1))
	want(t, err, io.EOF)
	echoes(t, c, session) // heartbeats kept this one
}

func TestLimits(t *testing.T) {
	c := start(t, Options{Sessions: 1})
	session := online(t, c)
	_, _, second := host(t, c)
	want(t, <-second, ErrFull)
	for range maxPipes {
		raw(t, c, "/v1/sessions/"+session+"/"+session)
	}
	_, err := c.Dial(t.Context(), session, session)
	want(t, err, ErrFull)

	c = start(t, Options{Connections: 2})
	online(t, c)
	session = online(t, c)
	_, err = c.Dial(t.Context(), session, session)
	want(t, err, ErrFull)
}

func TestPipeDeadlinesAndLastWords(t *testing.T) {
	c := start(t, Options{})
	key, session := newKey()
	want(t, <-listen(t, c, Listening{Key: key, Pass: NewPass(key, session), Answer: func(conn net.Conn) {
		if _, err := conn.Read(make([]byte, 1)); err == nil {
			must(conn.Write([]byte("last words")))
		}
	}}), nil)
	conn := must(c.Dial(t.Context(), session, session))
	defer conn.Close()
	must(conn.Write([]byte("x")))
	if got := must(io.ReadAll(conn)); string(got) != "last words" {
		t.Fatalf("got %q", got)
	}
	conn = must(c.Dial(t.Context(), session, session))
	defer conn.Close()
	want(t, conn.SetDeadline(time.Now().Add(time.Millisecond)), nil)
	_, err := conn.Read(make([]byte, 1))
	want(t, err, os.ErrDeadlineExceeded)
}

func TestRelayAddresses(t *testing.T) {
	for given, want := range map[string]string{
		" WSS://Relay.Example/quire/ ": "https://relay.example/quire", "ws://[::1]:80": "http://[::1]:80",
		"relay.example:443": "", "ftp://a": "", "https://": "", "https://me:secret@a": "", "https://a?b": "",
	} {
		c, err := NewClient(given, nil)
		if (err == nil) != (want != "") || err == nil && c.URL != want || err != nil && strings.Contains(err.Error(), "secret") {
			t.Errorf("%q: %v, %v", given, c, err)
		}
	}
	web := httptest.NewServer(http.NotFoundHandler())
	defer web.Close()
	_, err := must(NewClient(web.URL, nil)).Dial(t.Context(), "a", "b")
	want(t, err, ErrNotRelay)
}
