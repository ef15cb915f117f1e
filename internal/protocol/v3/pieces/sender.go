package pieces

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"iter"
	"sync"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/protocol/v3/client"
	"github.com/quire-backup/quire/internal/transfer/contract"
)

// Sender is a write-only backend on a server that lacks the extension.
type Sender struct {
	vault     string
	ledger    *ledger
	pieceSize int
	// turn holds the client while it is free. These servers keep one session key for each
	// user, so a second connection would spoil the upload on the first.
	turn chan *client.Client
}

// NewSender sends the named vault through c, pieceSize bytes to a file, and records what it
// sent in the file at ledgerPath.
func NewSender(c *client.Client, vault, ledgerPath string, pieceSize int) (*Sender, error) {
	ledger, err := openLedger(ledgerPath)
	if err != nil {
		return nil, err
	}
	s := &Sender{vault: c.Me().User + "@" + vault, ledger: ledger, pieceSize: pieceSize, turn: make(chan *client.Client, 1)}
	s.turn <- c
	return s, nil
}

// Allows implements backend.Restricted.
func (s *Sender) Allows(need backend.Access) error {
	if need&^backend.Replicate == 0 {
		return nil
	}
	return hint.With(hint.Errorf(errors.ErrUnsupported, "this v3 server is not Quire's, and can only receive files"),
		"back up to another vault and send that with: quire copy VAULT v3://USER@HOST:PORT/NAME; "+
			"to restore, fetch the folder of files that the server received and run: quire restore FOLDER --to DIR")
}

// send uploads data as the pieces that start at l.Offset.
func (s *Sender) send(ctx context.Context, l label, data []byte) error {
	var c *client.Client
	select {
	case c = <-s.turn:
		defer func() { s.turn <- c }()
	case <-ctx.Done():
		return ctx.Err()
	}
	for {
		l.Length = int64(min(len(data), s.pieceSize))
		line, piece := l.line(), data[:l.Length]
		_, err := c.Send(ctx, client.Source{
			Name: nameFor(l.Vault, line),
			Size: int64(len(line)) + l.Length,
			Open: func() io.Reader { return io.MultiReader(bytes.NewReader(line), bytes.NewReader(piece)) },
		})
		// One server takes a single file on a connection, and another follows its last
		// response with bytes that it has not declared.
		c.HangUp()
		if data, l.Offset = data[l.Length:], l.Offset+l.Length; err != nil || len(data) == 0 {
			return err
		}
	}
}

func (s *Sender) newLabel(name string, size int64) label {
	return label{Format: format, Vault: s.vault, Object: name, Version: s.ledger.nextVersion(), Size: size}
}

// Put implements backend.Backend. It does not send again what the server has.
func (s *Sender) Put(ctx context.Context, name string, data []byte, _ backend.PutOptions) error {
	if err := errors.Join(ctx.Err(), contract.CheckName(name)); err != nil {
		return err
	}
	digest := fmt.Sprintf("%x", sha256.Sum256(data))
	if s.ledger.digest(name) == digest {
		return nil
	}
	l := s.newLabel(name, int64(len(data)))
	if err := s.send(ctx, l, data); err != nil {
		return err
	}
	return s.ledger.add(name, entry{l.Version, l.Size, digest})
}

// Begin implements backend.Backend.
func (s *Sender) Begin(_ context.Context, name string, size int64, _ backend.PutOptions) (backend.Upload, error) {
	if err := contract.CheckName(name); err != nil {
		return nil, err
	}
	return &upload{sender: s, label: s.newLabel(name, size), sent: map[int]bool{}}, nil
}

// upload sends each part at once, but for the first part's first byte. An object
// counts once its pieces cover it, so that byte is what Commit sends.
type upload struct {
	sender *Sender
	label  label

	mu    sync.Mutex
	sent  map[int]bool
	first byte
}

func (u *upload) PartSize() int64 { return backend.MaxPut }

func (u *upload) Put(ctx context.Context, n int, data []byte) error {
	l := u.label
	l.Offset = int64(n) * backend.MaxPut
	if n < 0 || len(data) == 0 || int64(len(data)) != min(backend.MaxPut, l.Size-l.Offset) {
		return fmt.Errorf("part %d of %s cannot have %d bytes", n, l.Object, len(data))
	}
	piece := data
	if n == 0 {
		l.Offset, piece = 1, data[1:]
	}
	if err := u.sender.send(ctx, l, piece); err != nil {
		return err
	}
	u.mu.Lock()
	defer u.mu.Unlock()
	if u.sent[n] = true; n == 0 {
		u.first = data[0]
	}
	return nil
}

func (u *upload) Commit(ctx context.Context) error {
	u.mu.Lock()
	defer u.mu.Unlock()
	if int64(len(u.sent))*backend.MaxPut < u.label.Size {
		return fmt.Errorf("cannot finish %s: a part is missing", u.label.Object)
	}
	if err := u.sender.send(ctx, u.label, []byte{u.first}); err != nil {
		return err
	}
	return u.sender.ledger.add(u.label.Object, entry{u.label.Version, u.label.Size, "-"})
}

// Abort cannot take back the pieces, but they never count.
func (u *upload) Abort(context.Context) error {
	u.mu.Lock()
	defer u.mu.Unlock()
	clear(u.sent)
	return nil
}

// List implements backend.Backend, from the ledger.
func (s *Sender) List(_ context.Context, prefix string) iter.Seq2[backend.Object, error] {
	return listing(s.ledger.list(prefix))
}

func listing(found []backend.Object) iter.Seq2[backend.Object, error] {
	return func(yield func(backend.Object, error) bool) {
		for _, object := range found {
			if !yield(object, nil) {
				return
			}
		}
	}
}

// Get is unsupported.
func (s *Sender) Get(context.Context, string, int64, int64) (io.ReadCloser, error) {
	return nil, s.Allows(backend.Read)
}

// Delete is unsupported.
func (s *Sender) Delete(context.Context, ...string) error { return s.Allows(backend.Remove) }

// Sweep is unsupported.
func (s *Sender) Sweep(context.Context, string, func(backend.Leftover) bool) error {
	return s.Allows(backend.Remove)
}

// Flush secures the ledger. The protocol has no way to ask the same of the server.
func (s *Sender) Flush(context.Context) error { return s.ledger.file.Sync() }

// Close implements backend.Backend.
func (s *Sender) Close() error { return s.ledger.file.Close() }
