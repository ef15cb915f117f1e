package webui

import (
	"cmp"
	"crypto/rand"
	"crypto/subtle"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/quire-backup/quire/internal/app/outcome"
	"github.com/quire-backup/quire/internal/base/hint"
)

// policy lets a page use nothing but our own script, style and images.
const policy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
	"form-action 'self'; frame-ancestors 'none'; base-uri 'none'"

// door decides which requests get in.
type door struct {
	origin, secret string
	// once leads to the secret until it is used, or until onceEnds.
	once     string
	onceEnds time.Time
	used     atomic.Bool
	// certificate is nil without TLS.
	certificate *x509.Certificate
}

func isLoopback(host string) bool {
	return strings.EqualFold(host, "localhost") || net.ParseIP(host).IsLoopback()
}

func listen(opt Options) (net.Listener, *door, error) {
	address := cmp.Or(opt.Listen, "127.0.0.1:0")
	host, port, err := net.SplitHostPort(address)
	switch {
	case err != nil:
		return nil, nil, hint.With(outcome.Usagef("%q is not an address with a port", address), "write it like 127.0.0.1:8080")
	case opt.CertFile == "" && opt.KeyFile != "":
		return nil, nil, outcome.Usagef("--tls-key goes with --tls-cert")
	case opt.CertFile == "" && !isLoopback(host):
		return nil, nil, hint.With(outcome.Usagef("%s is not a loopback address, and without TLS your files would cross the network in the clear", address),
			"listen on 127.0.0.1:%s and reach it with ssh -L, or give --tls-cert", port)
	case strings.EqualFold(host, "localhost"):
		host = "127.0.0.1" // Whatever a resolver makes of it.
	}
	d := &door{origin: "http://", secret: rand.Text(), once: rand.Text(), onceEnds: time.Now().Add(2 * time.Minute)}
	var pair tls.Certificate
	if opt.CertFile != "" {
		if pair, err = tls.LoadX509KeyPair(opt.CertFile, cmp.Or(opt.KeyFile, opt.CertFile)); err != nil {
			return nil, nil, fmt.Errorf("cannot use the certificate: %w", err)
		}
		d.origin, d.certificate = "https://", pair.Leaf
	}
	listener, err := net.Listen("tcp", net.JoinHostPort(host, port))
	if err != nil {
		return nil, nil, err
	}
	if d.certificate != nil {
		listener, host = tls.NewListener(listener, &tls.Config{Certificates: []tls.Certificate{pair}}), d.certifiedName(host)
	}
	_, port, _ = net.SplitHostPort(listener.Addr().String())
	d.origin += net.JoinHostPort(host, port)
	return listener, d, nil
}

// certifiedName is a name that a browser will accept the certificate for: host, if it can be.
func (d *door) certifiedName(host string) string {
	machine, _ := os.Hostname() // It is only one more guess.
	names := slices.Concat([]string{host}, d.certificate.DNSNames, []string{machine})
	for _, ip := range d.certificate.IPAddresses {
		names = append(names, ip.String())
	}
	for _, name := range names {
		if !strings.Contains(name, "*") && d.certificate.VerifyHostname(name) == nil {
			return name
		}
	}
	return "localhost"
}

// isOurs is false for a name that another site has pointed at this machine.
func (d *door) isOurs(hostAndPort string) bool {
	host := (&url.URL{Host: hostAndPort}).Hostname()
	return isLoopback(host) || d.certificate != nil && d.certificate.VerifyHostname(host) == nil
}

func same(a, b string) bool { return subtle.ConstantTimeCompare([]byte(a), []byte(b)) == 1 }

func (d *door) guard(inner http.Handler) http.Handler {
	inner = http.StripPrefix("/"+d.secret, inner)
	scheme, _, _ := strings.Cut(d.origin, "://")
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		for name, value := range map[string]string{
			"Content-Security-Policy": policy, "X-Content-Type-Options": "nosniff", "Referrer-Policy": "same-origin",
			"Cross-Origin-Resource-Policy": "same-origin", "Cross-Origin-Opener-Policy": "same-origin", "Cache-Control": "no-store",
		} {
			w.Header().Set(name, value)
		}
		first, _, more := strings.Cut(strings.TrimPrefix(r.URL.Path, "/"), "/")
		origin, site := r.Header.Get("Origin"), r.Header.Get("Sec-Fetch-Site")
		switch {
		case !d.isOurs(r.Host):
			http.Error(w, "This is not Quire's address.", http.StatusForbidden)
		case origin != "" && origin != scheme+"://"+r.Host, r.Method == http.MethodPost && site != "" && site != "same-origin":
			http.Error(w, "Another site may not use this page.", http.StatusForbidden)
		case same(first, d.secret) && more:
			inner.ServeHTTP(w, r)
		case same(first, d.secret), same(first, d.once) && time.Now().Before(d.onceEnds) && !d.used.Swap(true):
			redirect(w, "/"+d.secret+"/")
		default:
			http.Error(w, "Open the whole address that quire ui printed. It is new at each start.", http.StatusForbidden)
		}
	})
}

// redirect leaves a relative address as it is, where http.Redirect would resolve it without the secret.
func redirect(w http.ResponseWriter, to string) {
	w.Header().Set("Location", to)
	w.WriteHeader(http.StatusSeeOther)
}
