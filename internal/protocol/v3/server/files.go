package server

import (
	"context"
	"fmt"
	"io"
	"path/filepath"
	"slices"

	"github.com/quire-backup/quire/internal/protocol/v3/wire"
)

const (
	// paddedPacket is the payload size to which one client fills every packet with zeros.
	paddedPacket = 65536
	// mostUnconfirmed bounds the uploads that await a verdict on one connection.
	mostUnconfirmed = 64
)

func readPacket(r request) (wire.Packet, error) {
	var head [wire.PacketHeadSize]byte
	if r.Size < wire.PacketHeadSize {
		return wire.Packet{}, fmt.Errorf("its payload cannot be %d bytes", r.Size)
	}
	if _, err := io.ReadFull(r.payload, head[:]); err != nil {
		return wire.Packet{}, err
	}
	return wire.ParsePacket(head)
}

// follows reports whether next is the packet after last, of the same file.
func follows(last, next wire.Packet) bool {
	return next.Number > 1 && next.Number == last.Number+1 && next.Count == last.Count &&
		next.Name == last.Name && next.OriginalSize == last.OriginalSize
}

// packet takes one packet of a plain file. A client reads one response to a file, however
// many packets it has, so the rest of a refused file is passed over in silence.
func (s *session) packet(ctx context.Context, r request) error {
	p, err := readPacket(r)
	if follows(s.ignoring, p) && p.Number <= p.Count {
		s.ignoring = p
		return nil
	}
	s.ignoring = wire.Packet{}
	if err == nil {
		err = s.join(p, r)
	}
	if err == nil && p.Number == p.Count {
		err = s.finish(ctx)
	}
	if err != nil {
		s.dropReceiving()
		s.ignoring = p
	}
	return err
}

func (s *session) join(p wire.Packet, r request) error {
	n, err := cipherBytes(p, r)
	if err != nil {
		return err
	}
	if p.Number == 1 {
		if err := s.start(p); err != nil {
			return err
		}
	} else if s.receiving == nil || !follows(s.receiving.last, p) {
		return fmt.Errorf("packet %d of %q is out of order", p.Number, p.Name)
	}
	u := s.receiving
	u.last = p
	n = min(n, u.plain.Expected())
	if n < r.payload.left && r.Size > paddedPacket || p.Number == p.Count && n < u.plain.Expected() {
		return fmt.Errorf("the packets of %q do not add up to its size", p.Name)
	}
	if err := u.plain.Take(r.payload, n); err != nil {
		return err
	}
	filler, err := io.ReadAll(r.payload)
	if err == nil && slices.ContainsFunc(filler, func(b byte) bool { return b != 0 }) {
		return fmt.Errorf("%q has more ciphertext than its size allows", p.Name)
	}
	return err
}

// cipherBytes is the most ciphertext that a packet can hold. Clients put either the whole
// file's size in its size field, or the packet's own.
func cipherBytes(p wire.Packet, r request) (int64, error) {
	declared := int64(p.CipherSize)
	if declared != wire.CipherSize(int64(p.OriginalSize)) && declared > r.payload.left {
		return 0, fmt.Errorf("%q declares %d bytes of ciphertext, which fits neither the file nor the packet", p.Name, declared)
	}
	return min(declared, r.payload.left), nil
}

func (s *session) start(p wire.Packet) (err error) {
	s.dropReceiving()
	if earlier := s.received[p.Name]; earlier != nil {
		earlier.discard()
		delete(s.received, p.Name)
	}
	if len(s.received) >= mostUnconfirmed {
		return fmt.Errorf("%d files are already waiting to be confirmed", mostUnconfirmed)
	}
	// On Windows this refuses devices and alternate streams.
	if !filepath.IsLocal(p.Name) {
		return fmt.Errorf("this system does not allow the file name %q", p.Name)
	}
	s.receiving, err = s.newUpload(int64(p.OriginalSize), s.key, true)
	return err
}

func (s *session) dropReceiving() {
	if s.receiving != nil {
		s.receiving.discard()
		s.receiving = nil
	}
}

func (s *session) finish(ctx context.Context) error {
	u := s.receiving
	if err := u.close(); err != nil {
		return err
	}
	if err := s.noteFile(ctx, u.last.Name, false); err != nil {
		return err
	}
	s.received[u.last.Name], s.receiving = u, nil
	return s.sendReceipt(u.last, u.plain)
}

func (s *session) sendReceipt(p wire.Packet, plain *wire.Decrypter) error {
	sum, err := plain.Checksum()
	if err != nil {
		return err
	}
	size := uint32(wire.CipherSize(int64(p.OriginalSize)))
	return s.respond(wire.FileReceived, wire.Receipt{ID: s.id, CipherSize: size, Name: p.Name, Checksum: sum}.Append(nil))
}

func (s *session) pathOf(name string) string {
	return filepath.Join(s.root.Name(), s.id.String(), name)
}

func (s *session) noteFile(ctx context.Context, name string, verified bool) error {
	return s.db.NoteFile(ctx, s.id, name, s.pathOf(name), verified)
}

// verdict takes the client's word on the checksum of an upload made on this connection.
func (s *session) verdict(ctx context.Context, r request) error {
	name, err := r.name()
	if err != nil {
		return err
	}
	u := s.received[name]
	if u == nil {
		return fmt.Errorf("%q was not uploaded on this connection", name)
	}
	if r.Code == wire.ChecksumRight {
		if err := u.keep(s.id.String(), name); err != nil {
			return err
		}
		if err := s.noteFile(ctx, name, true); err != nil {
			return err
		}
		if s.opt.Stored != nil {
			s.opt.Stored(s.user, s.pathOf(name), int64(u.last.OriginalSize))
		}
	}
	u.discard()
	delete(s.received, name)
	if r.Code == wire.ChecksumResend {
		return nil
	}
	return s.respond(wire.Acknowledged, s.id[:])
}
