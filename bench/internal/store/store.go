// Package store starts the places that the benchmarks back up to.
package store

import (
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/quire-backup/quire/bench/internal/membucket"
	"github.com/quire-backup/quire/bench/internal/work"
	"github.com/quire-backup/quire/internal/dev/b2server"
	"github.com/quire-backup/quire/internal/dev/faultproxy"
	"github.com/quire-backup/quire/internal/dev/s3server"
)

// Prefix is where in its bucket the vault is.
const Prefix = "vault"

// Store is a place for one vault.
type Store struct {
	// URL is its address as Quire takes it, and Env holds the credentials.
	URL string
	Env []string
	// Dir is where its bytes end up.
	Dir string
	// Proxy counts what goes to and from a server. A directory has none.
	Proxy *faultproxy.Proxy

	stopServer func()
	// size is set if the bytes are not in Dir.
	size func() int64
}

// Opener starts a store that keeps its data under dir.
type Opener func(dir string) (*Store, error)

// Directory is a plain directory.
func Directory(dir string) (*Store, error) {
	path := filepath.Join(dir, Prefix)
	return &Store{URL: path, Dir: path}, os.MkdirAll(path, 0o700)
}

// S3 is versitygw behind a proxy that holds each request for delay.
func S3(delay time.Duration) Opener {
	return func(dir string) (*Store, error) {
		server, err := s3server.Launch(filepath.Join(dir, "s3"), s3server.Options{})
		if err != nil {
			return nil, err
		}
		s := &Store{URL: server.URL(Prefix), Env: server.Env(), Dir: filepath.Join(server.Dir, Prefix), stopServer: server.Close}
		return s.behindProxy(server.Endpoint, delay)
	}
}

// Far is a bucket in memory, whose connections each carry 10 MB/s of a link of 100 MB/s, behind a proxy that holds each request for 50 ms.
func Far(string) (*Store, error) {
	return inMemory(membucket.Options{Connection: 10e6, Link: LinkSpeed}, 50*time.Millisecond)
}

// Memory is that bucket with no limit and no delay, for counting requests.
func Memory(string) (*Store, error) { return inMemory(membucket.Options{}, 0) }

func inMemory(opt membucket.Options, delay time.Duration) (*Store, error) {
	server := membucket.Launch(opt)
	client := &s3server.Server{Endpoint: server.Endpoint, AccessKey: "bench", SecretKey: "never-checked"}
	s := &Store{URL: client.URL(Prefix), Env: client.Env(), stopServer: server.Close, size: server.Size}
	return s.behindProxy(server.Endpoint, delay)
}

// LinkSpeed is that of Far, in bytes a second.
const LinkSpeed = 100e6

// Size is what the store holds, in bytes.
func (s *Store) Size() (int64, error) {
	if s.size != nil {
		return s.size(), nil
	}
	return work.Size(s.Dir)
}

// B2 is the stand-in for Backblaze's service.
func B2(dir string) (*Store, error) {
	dir = filepath.Join(dir, "b2")
	server, err := b2server.Launch(dir, b2server.Options{})
	if err != nil {
		return nil, err
	}
	s := &Store{URL: server.URL(Prefix), Env: server.Env(), Dir: dir, stopServer: server.Close}
	return s.behindProxy(server.Endpoint, 0)
}

func (s *Store) behindProxy(endpoint string, delay time.Duration) (_ *Store, err error) {
	if s.Proxy, err = faultproxy.Launch(endpoint, faultproxy.Options{Delay: delay}); err != nil {
		s.stopServer()
		return nil, err
	}
	s.URL = strings.Replace(s.URL, endpoint, s.Proxy.Endpoint, 1)
	return s, nil
}

// Traffic is what has passed the proxy, with headers.
type Traffic struct{ Requests, Up, Down int64 }

// Since returns the traffic so far, less an earlier reading.
func (s *Store) Since(earlier Traffic) Traffic {
	if s.Proxy == nil {
		return Traffic{}
	}
	up, down := s.Proxy.Bytes()
	return Traffic{s.Proxy.Requests() - earlier.Requests, up - earlier.Up, down - earlier.Down}
}

// Traffic returns the traffic so far.
func (s *Store) Traffic() Traffic { return s.Since(Traffic{}) }

// Close ends the server, if there is one.
func (s *Store) Close() {
	if s.Proxy != nil {
		s.Proxy.Close()
		s.stopServer()
	}
}
