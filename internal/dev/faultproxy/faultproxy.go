// Package faultproxy stands between a client and an S3 or B2 server on loopback.
// It counts requests and bytes, adds latency and injects faults.
package faultproxy

import (
	"context"
	"io"
	"log"
	"maps"
	"math/rand/v2"
	"net"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/quire-backup/quire/internal/base/bufpool"
)

// Options says what the proxy does to requests. The zero value only counts them.
type Options struct {
	// Delay is added to every request.
	Delay time.Duration
	// Rate is the share of requests that meet a fault, drawn from Seed.
	Rate float64
	Seed uint64
	// Faults are the kinds to draw from; all of them if empty.
	Faults []Fault
	// FirstOfEach, if set, meets the first request of each operation that it fits.
	FirstOfEach Fault
	// StallFor ends a stall with a reset. If it is zero, a stall lasts until the client gives up.
	StallFor time.Duration
	// Intercept sees each request first, and returns true if it has answered it.
	Intercept func(http.ResponseWriter, *http.Request) bool
}

// Proxy is a running proxy. It leaves the Host header alone, so that signatures hold.
type Proxy struct {
	Endpoint string

	opt                Options
	server             *httptest.Server
	upstream           *http.Transport
	forward            http.Handler
	requests, up, down atomic.Int64

	mu       sync.Mutex
	random   *rand.Rand
	next     []Fault
	injected map[Fault]int
	met      []string
	// postponed has the listings that were answered with an empty page, by the cursor that it gave.
	postponed map[string]postponed
}

// Start runs a proxy for the plain HTTP server at endpoint until the test ends.
func Start(t testing.TB, endpoint string, opt Options) *Proxy {
	t.Helper()
	p, err := Launch(endpoint, opt)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(p.Close)
	return p
}

// Launch runs a proxy for the plain HTTP server at endpoint until Close.
func Launch(endpoint string, opt Options) (*Proxy, error) {
	target, err := url.Parse(endpoint)
	if err != nil {
		return nil, err
	}
	if len(opt.Faults) == 0 {
		opt.Faults = All()
	}
	p := &Proxy{
		opt: opt, random: rand.New(rand.NewPCG(opt.Seed, 0)), injected: map[Fault]int{}, postponed: map[string]postponed{},
		upstream: &http.Transport{MaxIdleConnsPerHost: 256, DisableCompression: true},
	}
	p.forward = &httputil.ReverseProxy{
		Rewrite:   func(r *httputil.ProxyRequest) { r.Out.URL.Scheme, r.Out.URL.Host = target.Scheme, target.Host },
		Transport: p.upstream, ErrorLog: log.New(io.Discard, "", 0), BufferPool: copyBuffers{},
	}
	p.server = httptest.NewUnstartedServer(http.HandlerFunc(p.serve))
	p.server.Listener = countingListener{p.server.Listener, p}
	p.server.Start()
	p.Endpoint = p.server.URL
	return p, nil
}

// copyBuffers are large, since in a benchmark the proxy's system calls take the client's cores.
type copyBuffers struct{}

func (copyBuffers) Get() []byte  { return bufpool.Get(512 << 10) }
func (copyBuffers) Put(b []byte) { bufpool.Put(b) }

// Close ends the proxy.
func (p *Proxy) Close() {
	p.server.CloseClientConnections()
	p.server.Close()
	p.upstream.CloseIdleConnections()
}

// Requests is the number received so far.
func (p *Proxy) Requests() int64 { return p.requests.Load() }

// Bytes is the number that clients have sent and been sent, with headers.
func (p *Proxy) Bytes() (up, down int64) { return p.up.Load(), p.down.Load() }

// Injected counts the faults so far by kind.
func (p *Proxy) Injected() map[Fault]int {
	p.mu.Lock()
	defer p.mu.Unlock()
	return maps.Clone(p.injected)
}

// Next has the coming requests meet these faults in turn. Each waits for a request that it fits.
func (p *Proxy) Next(faults ...Fault) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.next = append(p.next, faults...)
}

func (p *Proxy) serve(w http.ResponseWriter, r *http.Request) {
	p.requests.Add(1)
	if p.opt.Delay > 0 {
		sleep(r.Context(), p.opt.Delay)
	}
	if p.opt.Intercept != nil && p.opt.Intercept(w, r) {
		return
	}
	p.inject(p.draw(r), w, r)
}

func (p *Proxy) draw(r *http.Request) (fault Fault) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if len(p.next) > 0 && p.next[0].fits(r) {
		fault, p.next = p.next[0], p.next[1:]
	} else if f := p.opt.FirstOfEach; f != "" && f.fits(r) && !slices.Contains(p.met, callOf(r)) {
		fault, p.met = f, append(p.met, callOf(r))
	} else if p.random.Float64() < p.opt.Rate {
		if fitting := slices.DeleteFunc(slices.Clone(p.opt.Faults), func(f Fault) bool { return !f.fits(r) }); len(fitting) > 0 {
			fault = fitting[p.random.IntN(len(fitting))]
		}
	}
	if fault != "" {
		p.injected[fault]++
	}
	return fault
}

func sleep(ctx context.Context, d time.Duration) {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
}

type countingListener struct {
	net.Listener
	proxy *Proxy
}

func (l countingListener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	return countingConn{conn, l.proxy}, err
}

type countingConn struct {
	net.Conn
	proxy *Proxy
}

func (c countingConn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	c.proxy.up.Add(int64(n))
	return n, err
}

func (c countingConn) Write(p []byte) (int, error) {
	c.proxy.down.Add(int64(len(p)))
	return c.Conn.Write(p)
}
