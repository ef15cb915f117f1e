package server

import (
	"context"
	"io/fs"
	"path/filepath"
	"sync/atomic"
	"syscall"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/protocol/v3/wire"
)

// FillDisk makes every write of an upload fail for as long as full is set.
func FillDisk(full *atomic.Bool) func(*Server) {
	return func(s *Server) {
		s.create = func(name string) (uploadFile, error) {
			f, err := s.createIncoming(name)
			return fullFile{f, full}, err
		}
	}
}

type fullFile struct {
	uploadFile
	full *atomic.Bool
}

func (f fullFile) Write(p []byte) (int, error) {
	if f.full.Load() {
		return 0, &fs.PathError{Op: "write", Err: syscall.ENOSPC}
	}
	return f.uploadFile.Write(p)
}

// Store is what a connection to the named vault of the client with the zero id would write to.
func (s *Server) Store(ctx context.Context, name string) (backend.Backend, func(), error) {
	_, release, err := s.vaults.acquire(ctx, wire.ID{}, name)
	if err != nil {
		return nil, nil, err
	}
	return s.vaults.open[filepath.Join(vaultsDir, wire.ID{}.String(), name)].store, release, nil
}
