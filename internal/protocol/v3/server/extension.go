package server

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/quire-backup/quire/internal/protocol/objectservice"
	"github.com/quire-backup/quire/internal/protocol/v3/wire"
)

// extend leaves the plain protocol for good. The client's first record proves that it
// holds the session key, and names a vault, or is empty on a connection for uploads.
func (s *session) extend(ctx context.Context, r request) error {
	s.forget()
	tunnel, name, err := s.openTunnel(r)
	if err != nil {
		return s.refuse(r, wire.Failure, nil, err)
	}
	if name == "" {
		if err := sendStatus(tunnel, nil); err != nil {
			return err
		}
		return s.carry(ctx, tunnel)
	}
	service, release, err := s.vaults.acquire(ctx, s.id, name)
	if err != nil {
		return errors.Join(err, sendStatus(tunnel, err))
	}
	defer release()
	if err := sendStatus(tunnel, nil); err != nil {
		return err
	}
	objectservice.ServeConn(ctx, watchedTunnel{tunnel, s}, service)
	return nil
}

func (s *session) openTunnel(r request) (*wire.Tunnel, string, error) {
	b, err := r.read(1+wire.NonceSize, 1+wire.NonceSize)
	if err != nil {
		return nil, "", err
	}
	if b[0] != wire.ExtensionVersion {
		return nil, "", fmt.Errorf("it asks for version %d of the extension", b[0])
	}
	tunnel, err := wire.NewTunnel(s.conn, wire.Server, s.id, s.key, b[1:])
	if err != nil {
		return nil, "", err
	}
	name, err := tunnel.Receive()
	return tunnel, string(name), err
}

// watchedTunnel reports tampering, which the HTTP server would take for a lost connection.
type watchedTunnel struct {
	*wire.Tunnel
	session *session
}

func (t watchedTunnel) Read(p []byte) (int, error) {
	n, err := t.Tunnel.Read(p)
	if errors.Is(err, wire.ErrForged) {
		t.session.trouble(t.RemoteAddr(), err)
	}
	return n, err
}

func sendStatus(tunnel *wire.Tunnel, err error) error {
	switch {
	case err == nil:
		return tunnel.Send([]byte{wire.StatusOK})
	case objectservice.IsDiskFull(err):
		return tunnel.Send([]byte{wire.StatusFull})
	}
	return tunnel.Send(append([]byte{wire.StatusFailed}, objectservice.Printable(err.Error())...))
}

// carry takes uploads and holds each until the object service claims it, which it does
// by a sealed request that gives the object's name and SHA-256. No verdict applies to them.
func (s *session) carry(ctx context.Context, tunnel *wire.Tunnel) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	for {
		r, err := s.next()
		if errors.Is(err, io.EOF) || errors.Is(err, os.ErrDeadlineExceeded) {
			return nil // a client with nothing to upload leaves its connections idle
		}
		if err != nil {
			return err
		}
		if err = s.hold(ctx, r); err == nil {
			continue
		}
		if r.payload.broken != nil {
			return r.payload.broken
		}
		if err := s.refuse(r, wire.Failure, nil, err); err != nil {
			return err
		}
		// Only a fault of this machine's gets a reason. Anything else is worth another try.
		if _, ours := errors.AsType[*os.PathError](err); ours {
			_ = sendStatus(tunnel, err)
			_, _ = io.Copy(io.Discard, r.payload)
		}
		return nil
	}
}

func (s *session) hold(ctx context.Context, r request) error {
	if r.Code != wire.File || s.authorise(r) != nil {
		return errors.New("this connection is only for uploads to a vault")
	}
	p, err := readPacket(r)
	if err != nil {
		return err
	}
	size := int64(p.OriginalSize)
	if size > wire.MaxCarried || p.Count != 1 || int64(p.CipherSize) != r.payload.left || r.payload.left != wire.CipherSize(size) {
		return errors.New("an upload to a vault is one packet, of the declared size and at most 64 MiB")
	}
	parcel, plain, err := s.receiveParcel(r, size)
	if err != nil {
		parcel.discard()
		return err
	}
	s.carried.add(ctx, s.id, p.Name, parcel)
	return s.sendReceipt(p, plain)
}

// receiveParcel reads an upload into memory if it is small, and otherwise into a file.
func (s *session) receiveParcel(r request, size int64) (parcel, *wire.Decrypter, error) {
	if size <= smallParcel && s.carried.memory.TryAcquire(size) {
		data := bytes.NewBuffer(make([]byte, 0, size))
		plain := wire.NewDecrypter(data, size, s.key)
		return parcel{
			open:    func() (io.ReadCloser, error) { return io.NopCloser(data), nil },
			discard: func() { s.carried.memory.Release(size) },
		}, plain, plain.Take(r.payload, r.payload.left)
	}
	u, err := s.newUpload(size, s.key, false)
	if err != nil {
		return parcel{discard: func() {}}, nil, err
	}
	if err = u.plain.Take(r.payload, r.payload.left); err == nil {
		err = u.close()
	}
	return parcel{
		open:    func() (io.ReadCloser, error) { return s.root.Open(u.path) },
		discard: u.discard,
	}, u.plain, err
}
