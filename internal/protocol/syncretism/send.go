package syncretism

import (
	"context"
	"crypto/sha3"
	"errors"
	"fmt"
	"hash/maphash"
	"io"
	"io/fs"
	"os"
	"path"

	"github.com/quire-backup/quire/internal/protocol/syncretism/internal/wire"
)

// sender is the server's side of one pull.
type sender struct {
	conn   *wire.Conn
	root   *os.Root
	warn   func(error)
	buffer []byte

	sent, unreadable int
}

// servePull returns the number of files that it sent.
func (s *Server) servePull(ctx context.Context, conn *wire.Conn, dir string, warn func(error)) (int, error) {
	rel, err := s.root.locate(dir)
	if err != nil {
		return 0, err
	}
	// The dot makes a pipe fail as no directory, where opening it would wait for a writer.
	root, err := s.root.OpenRoot(rel + "/.")
	if err != nil {
		return 0, fmt.Errorf("cannot serve %q: %w", dir, err)
	}
	defer root.Close()
	theirs, err := receiveList(conn, s.limits)
	if err != nil {
		return 0, err
	}
	pull := sender{conn: conn, root: root, warn: warn, buffer: make([]byte, wire.MaxPayload)}
	err = pull.run(ctx, theirs)
	return pull.sent, err
}

func receiveList(conn *wire.Conn, limits *limits) ([]entry, error) {
	if err := conn.Await(limits.hashing); err != nil {
		return nil, err
	}
	var list []entry
	for room := limits.list; room >= 0; {
		e, more, err := receiveEntry(conn)
		if !more {
			return list, err
		}
		list = append(list, e)
		room -= entryCost + len(e.path)
	}
	return nil, fmt.Errorf("its list of files takes more than %d MiB; it should pull subdirectories one by one", limits.list>>20)
}

func (s *sender) run(ctx context.Context, theirs []entry) error {
	ours, err := (&lister{root: s.root, ignored: s.leaveOut, unreadable: s.cannotRead}).list(ctx)
	if err != nil {
		return err
	}
	lacking, common, stale, err := compare(ours, theirs)
	if err != nil {
		return err
	}
	if err := s.sendFiles(ctx, lacking); err != nil {
		return err
	}
	changed, err := differing(ctx, s.root, common)
	if err != nil {
		return err
	}
	if err := s.sendFiles(ctx, changed); err != nil {
		return err
	}
	// The protocol has no word for failure. Going on would make the client believe that its
	// copy is complete, and remove its files from a directory that only looks empty.
	if s.unreadable > 0 {
		return fmt.Errorf("ended the pull early, so that the client fails and removes nothing: %d paths could not be read", s.unreadable)
	}
	if err := sendEnd(s.conn); err != nil {
		return err
	}
	for _, e := range stale {
		// We may well have this file, and have left it out of the comparison.
		if why := carriable(e.path); why != nil {
			s.warn(fmt.Errorf("left the client's %q alone: %w", e.path, why))
		} else if err := sendEntry(s.conn, e); err != nil {
			return err
		}
	}
	return sendEnd(s.conn)
}

func (s *sender) leaveOut(name string, why error) {
	s.warn(fmt.Errorf("left out %q: %w", name, why))
}

func (s *sender) cannotRead(name string, why error) {
	if errors.Is(why, fs.ErrNotExist) && name != "." {
		return // It has been deleted since it was listed.
	}
	s.leaveOut(name, why)
	if path.Base(name) != "lost+found" {
		s.unreadable++
	}
}

// pair is a file that both ends have.
type pair struct {
	ours   *file
	theirs record
}

// compare sorts files into those that only we have, those that both have, and those
// that only they have, each in the order in which the original would send it.
func compare(ours []file, theirs []entry) (lacking []*file, common []pair, stale []entry, err error) {
	position := make(map[string]int, len(theirs))
	for i, e := range theirs {
		if _, twice := position[e.path]; twice {
			return nil, nil, nil, fmt.Errorf("it listed %q twice", e.path)
		}
		position[e.path] = i
	}
	match := make([]*file, len(theirs))
	for i := range ours {
		if at, ok := position[ours[i].path]; ok {
			match[at] = &ours[i]
		} else {
			lacking = append(lacking, &ours[i])
		}
	}
	for i, e := range theirs {
		if match[i] == nil {
			stale = append(stale, e)
		} else {
			common = append(common, pair{match[i], e.record})
		}
	}
	return lacking, common, stale, nil
}

func differing(ctx context.Context, root *os.Root, common []pair) ([]*file, error) {
	var sameSize, changed []*file
	for _, p := range common {
		if p.ours.Size == p.theirs.Size {
			sameSize = append(sameSize, p.ours)
		}
	}
	if err := fillDigests(ctx, root, sameSize); err != nil {
		return nil, err
	}
	for _, p := range common {
		if p.ours.Digest != p.theirs.Digest || p.ours.Digest == (digest{}) {
			changed = append(changed, p.ours)
		}
	}
	return changed, nil
}

func (s *sender) sendFiles(ctx context.Context, files []*file) error {
	for _, f := range files {
		if err := s.sendFile(ctx, f.path); err != nil {
			return fmt.Errorf("sending %q: %w", f.path, err)
		}
	}
	return s.conn.Flush()
}

func (s *sender) sendFile(ctx context.Context, name string) error {
	f, info, err := openRegular(s.root, name)
	if err != nil {
		s.cannotRead(name, err)
		return nil
	}
	defer f.Close()
	if info.Size() > wire.MaxPayload {
		return s.sendLarge(ctx, f, describe(name, info))
	}
	n, err := f.ReadAt(s.buffer[:info.Size()], 0)
	if err != nil && !errors.Is(err, io.EOF) {
		s.cannotRead(name, err)
		return nil
	}
	e := describe(name, info)
	e.Size, e.Digest = uint64(n), sha3.Sum256(s.buffer[:n])
	s.sent++
	if err := sendEntry(s.conn, e); err != nil || n == 0 {
		return err
	}
	return s.conn.Send(s.buffer[:n])
}

// sendLarge reads the file twice, because the digest goes first. The original client
// checks no digest, so the last message is held back unless both readings agree.
func (s *sender) sendLarge(ctx context.Context, f *os.File, e entry) error {
	var reading maphash.Hash
	hash := sha3.New256()
	size, err := io.CopyBuffer(io.MultiWriter(hash, &reading), interruptible{ctx, io.LimitReader(f, int64(e.Size))}, s.buffer)
	if err != nil {
		s.cannotRead(e.path, err)
		return ctx.Err()
	}
	e.Size, e.Digest = uint64(size), digest(hash.Sum(nil))
	first := reading.Sum64()
	reading.Reset()
	if err := sendEntry(s.conn, e); err != nil {
		return err
	}
	for offset := int64(0); offset < size; {
		chunk := s.buffer[:min(size-offset, wire.MaxPayload)]
		n, err := f.ReadAt(chunk, offset)
		_, _ = reading.Write(chunk) // It cannot fail.
		offset += int64(n)
		if errors.Is(err, io.EOF) || offset == size && reading.Sum64() != first {
			return errors.New("it changed while it was being sent")
		}
		if err != nil {
			return err
		}
		if err := s.conn.Send(chunk); err != nil {
			return err
		}
	}
	s.sent++
	return nil
}
