// Package rclone keeps a vault on any remote of the user's installed rclone.
//
// It runs one rclone for as long as the backend is open, and drives it through its remote
// control interface, on loopback and under a random password. That interface has no cache,
// so a listing is the remote's own and an upload returns only once the remote has it.
package rclone

import (
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/transfer/bucket"
	"github.com/quire-backup/quire/internal/transfer/contract"
	"github.com/quire-backup/quire/internal/transfer/filestore"
	"github.com/quire-backup/quire/internal/transfer/retry"
)

type store struct {
	filestore.Tree
	*daemon
	remote string
	retry  *retry.Retrier
	spool  *spool
	// listsDeep says that the remote lists a whole tree for the price of a directory.
	listsDeep bool
}

// Open starts rclone and returns the backend for remote, which is NAME:path as rclone writes it.
func Open(ctx context.Context, remote string) (backend.Backend, error) {
	if err := filestore.CheckRemote(remote); err != nil {
		return nil, err
	}
	d, err := start(ctx, remote)
	if err != nil {
		return nil, err
	}
	s := &store{daemon: d, remote: remote, retry: retry.New(retry.OptionsOf(ctx)), spool: newSpool()}
	s.Tree = filestore.Tree{ReadDir: s.readDir, Target: tempTarget, Parallel: 16}
	var info struct{ Features struct{ ListR bool } }
	if err := s.call(ctx, "operations/fsinfo", params{"fs": alias}, &info); err != nil {
		_ = s.Close()
		if name, _, _ := strings.Cut(remote, ":"); strings.Contains(err.Error(), "didn't find section in config file") {
			return nil, hint.With(fmt.Errorf("rclone has no remote named %q", name), "see which it has with: rclone listremotes; add one with: rclone config")
		}
		return nil, s.explain("open", "", err)
	}
	s.listsDeep = info.Features.ListR
	return s.retry.Wrap(s), nil
}

func (s *store) readDir(ctx context.Context, dir string) ([]filestore.Entry, error) {
	var out struct {
		List []struct {
			Path    string
			Size    int64
			ModTime time.Time
			IsDir   bool
		}
	}
	// The top is read alone, since a prefix may rule out most of what is in it.
	deep := s.listsDeep && dir != ""
	in := params{"fs": alias, "remote": strings.TrimSuffix(dir, "/"), "opt": params{"recurse": deep, "filesOnly": deep, "noMimeType": true}}
	err := s.retry.Do(ctx, func() error {
		if err := s.call(ctx, "operations/list", in, &out); !isAbsence(err) {
			return s.explain("list", dir, err)
		}
		return nil
	})
	// Google Drive can hold two things of one name.
	entries, seen := make([]filestore.Entry, 0, len(out.List)), map[string]bool{}
	for _, row := range out.List {
		if key := fmt.Sprint(row.IsDir, row.Path); !seen[key] {
			seen[key] = true
			entries = append(entries, filestore.Entry{Object: backend.Object{Name: row.Path, Size: row.Size, Modified: row.ModTime}, Dir: row.IsDir})
		}
	}
	return entries, err
}

// Delete leaves empty directories: some services remove a directory with whatever has arrived in it meanwhile.
func (s *store) Delete(ctx context.Context, names ...string) error {
	return s.remove(ctx, names, contract.CheckName)
}

func (s *store) remove(ctx context.Context, names []string, check func(string) error) error {
	var removal bucket.Removal
	return removal.Result(bucket.Each(ctx, names, func(ctx context.Context, name string) error {
		if err := check(name); err != nil {
			removal.Fail(name, err)
			return nil
		}
		return removal.Note(name, s.retry.Do(ctx, func() error {
			if err := s.call(ctx, "operations/deletefile", params{"fs": alias, "remote": name}, nil); !isAbsence(err) {
				return s.explain("delete", name, err)
			}
			return nil
		}))
	}))
}

func (s *store) Sweep(ctx context.Context, prefix string, drop func(backend.Leftover) bool) error {
	s.spool.sweep(prefix, drop)
	chosen, err := s.Unfinished(ctx, prefix, drop)
	if err != nil {
		return err
	}
	return s.remove(ctx, chosen, func(string) error { return nil })
}

// RemoveEmpty implements contract.Tidier.
func (s *store) RemoveEmpty(ctx context.Context, dir string) error {
	if err := s.call(ctx, "operations/rmdirs", params{"fs": alias, "remote": dir, "leaveRoot": false}, nil); !isAbsence(err) {
		return s.explain("delete", dir, err)
	}
	return nil
}

// Caveats implements contract.Candid.
func (s *store) Caveats(context.Context) []string {
	return []string{"rclone does not show a service's trash or old versions, which may keep what prune deletes, and most remotes take an object's time from this machine"}
}

// Flush has nothing that it could do: what a service has acknowledged is durable, and rclone cannot flush a disk.
func (s *store) Flush(context.Context) error { return nil }

func (s *store) Close() error {
	s.stop()
	return s.spool.close()
}
