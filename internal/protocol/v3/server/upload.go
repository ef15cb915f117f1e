package server

import (
	"crypto/rand"
	"errors"
	"io"
	"io/fs"
	"os"
	"path"

	"github.com/quire-backup/quire/internal/base/atomicfile"
	"github.com/quire-backup/quire/internal/protocol/v3/wire"
)

// syncEvery bounds the data that the last sync has to write while the client waits.
const syncEvery = 128 << 20

type uploadFile interface {
	io.WriteCloser
	Sync() error
}

// upload is a file in the incoming directory.
type upload struct {
	root     *os.Root
	path     string // empty once the file has been moved or removed
	file     uploadFile
	durable  bool
	unsynced int64

	plain *wire.Decrypter
	last  wire.Packet
}

const uploadSuffix = ".v3-upload"

func (s *Server) createIncoming(name string) (uploadFile, error) {
	if err := s.root.MkdirAll(incomingDir, 0o700); err != nil {
		return nil, err
	}
	return s.root.OpenFile(name, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
}

// discardIncoming goes by name, since the root may be a directory that has other uses.
func (s *Server) discardIncoming() {
	names, _ := fs.Glob(s.root.FS(), incomingDir+"/*"+uploadSuffix)
	for _, name := range names {
		_ = s.root.Remove(name) // it only takes space
	}
}

func (s *Server) newUpload(size int64, key wire.SessionKey, durable bool) (*upload, error) {
	u := &upload{root: s.root, path: path.Join(incomingDir, rand.Text()+uploadSuffix), durable: durable}
	var err error
	if u.file, err = s.create(u.path); err != nil {
		return nil, err
	}
	u.plain = wire.NewDecrypter(u, size, key)
	return u, nil
}

func (u *upload) Write(p []byte) (int, error) {
	n, err := u.file.Write(p)
	if u.unsynced += int64(n); err == nil && u.durable && u.unsynced >= syncEvery {
		u.unsynced, err = 0, u.file.Sync()
	}
	return n, err
}

func (u *upload) close() (err error) {
	if u.durable {
		err = u.file.Sync()
	}
	return errors.Join(err, u.file.Close())
}

// keep makes the closed file dir/name, durably. It may be repeated after a failure.
func (u *upload) keep(dir, name string) error {
	if u.path != "" {
		if err := u.root.MkdirAll(dir, 0o700); err != nil {
			return err
		}
		if err := u.root.Rename(u.path, path.Join(dir, name)); err != nil {
			return err
		}
		u.path = ""
	}
	return errors.Join(atomicfile.SyncDir(u.root.Open, dir), atomicfile.SyncDir(u.root.Open, "."))
}

func (u *upload) discard() {
	if u.path != "" {
		_ = u.file.Close()
		_ = u.root.Remove(u.path) // the next start tries again
		u.path = ""
	}
}
