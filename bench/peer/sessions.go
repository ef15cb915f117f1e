//go:build unix

package main

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"runtime"
	"sync"
	"syscall"

	"golang.org/x/sync/errgroup"

	"github.com/quire-backup/quire/internal/dev/peertest"
	"github.com/quire-backup/quire/internal/protocol/peer/relay"
)

const (
	sessionCount = 200
	sessionBytes = 4 * mebibyte
)

// sessions loads the relay as hosts and backups do: each session has two listeners and a
// pipe, and all the pipes carry data both ways at once. The members are goroutines here,
// since the relay cannot tell what is in a pipe.
func (b *bench) sessions(ctx context.Context) error {
	return b.withNetwork(ctx, true, func(n *peertest.Network) error {
		roots, err := relay.LoadRoots(n.CA)
		if err != nil {
			return err
		}
		client, err := relay.NewClient(n.Relay.URL, roots)
		if err != nil {
			return err
		}
		var listening sync.WaitGroup
		defer listening.Wait()
		ctx, cancel := context.WithCancel(ctx)
		defer cancel()
		data := make([]byte, sessionBytes)
		_, _ = rand.Read(data) // it cannot fail
		var pipes []net.Conn
		for range sessionCount {
			pipe, err := openSession(ctx, client, &listening)
			if err != nil {
				return err
			}
			defer pipe.Close()
			pipes = append(pipes, pipe)
		}
		var traffic errgroup.Group
		for _, pipe := range pipes {
			traffic.Go(func() error {
				_, err := pipe.Write(data)
				return err
			})
			traffic.Go(func() error { return expect(pipe, data) })
		}
		if err := traffic.Wait(); err != nil {
			return err
		}
		peak, err := peakMemory(n.Relay)
		if err != nil {
			return err
		}
		b.Row(fmt.Sprintf("relay's peak memory on HTTPS, %d sessions each moving %d MiB both ways at once", sessionCount, sessionBytes/mebibyte),
			fmt.Sprintf("%d MiB", peak/mebibyte), "under 200 MiB", peak < 200*mebibyte)
		return nil
	})
}

// peakMemory may end the process. Linux is asked about a live one, since the usage of an
// ended child includes its parent's at the fork.
func peakMemory(d *peertest.Daemon) (int64, error) {
	if runtime.GOOS == "darwin" {
		d.Kill()
		return d.ProcessState.SysUsage().(*syscall.Rusage).Maxrss, nil
	}
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", d.Process.Pid))
	if err != nil {
		return 0, err
	}
	var kibibytes int64
	_, rest, _ := bytes.Cut(status, []byte("VmHWM:"))
	_, err = fmt.Sscan(string(rest), &kibibytes)
	return kibibytes << 10, err
}

func openSession(ctx context.Context, client *relay.Client, listening *sync.WaitGroup) (net.Conn, error) {
	var sessionKey ed25519.PrivateKey
	var session string
	for range 2 {
		public, key, err := ed25519.GenerateKey(nil)
		if err != nil {
			return nil, err
		}
		if sessionKey == nil {
			sessionKey, session = key, relay.Address(public)
		}
		status := make(chan error, 2)
		member := relay.Listening{
			Key: key, Pass: relay.NewPass(sessionKey, relay.Address(public)), Card: make([]byte, relay.MaxCard),
			Answer: func(conn net.Conn) { _, _ = io.CopyBuffer(conn, conn, make([]byte, relay.MaxFrame)) },
			Status: func(err error) bool {
				if err == nil {
					status <- nil
				}
				return err == nil
			},
		}
		listening.Go(func() { status <- client.Listen(ctx, member) })
		if err := <-status; err != nil {
			return nil, err
		}
	}
	return client.Dial(ctx, session, session)
}

func expect(r io.Reader, want []byte) error {
	for buf := make([]byte, 64<<10); len(want) > 0; {
		n, err := r.Read(buf)
		if err != nil {
			return err
		}
		if !bytes.HasPrefix(want, buf[:n]) {
			return errors.New("the relay changed some bytes")
		}
		want = want[n:]
	}
	return nil
}
