package sync

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"

	"github.com/quire-backup/quire/crypt"
	"github.com/quire-backup/quire/internal/base/hint"
	capture "github.com/quire-backup/quire/internal/engine/backup"
	"github.com/quire-backup/quire/internal/tree/pattern"
	"github.com/quire-backup/quire/internal/tree/scan"
	"github.com/quire-backup/quire/internal/vault/manifest"
	"github.com/quire-backup/quire/internal/vault/objectio"
)

// BackupOptions says what a backup takes. The zero value takes everything but what
// .quireignore and CACHEDIR.TAG files leave out.
type BackupOptions struct {
	// As names the folder, in place of the source's last element. It may be a folder
	// that came from somewhere else.
	As      string
	Message string

	// Exclude and Include are patterns in gitignore syntax.
	Exclude, Include []string
	// ExcludeLargerThan, if positive, leaves out files of more bytes.
	ExcludeLargerThan int64
	OneFileSystem     bool
	// Only, if not nil, limits the backup to these paths, relative to the source.
	Only []string

	// Compression, for the packs layout, is none, deflate or zstd, which "" also means.
	Compression string
	// Checksum reads every file, whatever the cache says.
	Checksum bool
	// AllowEmpty accepts a source that is empty and was not last time.
	AllowEmpty bool
	// DryRun finds the changes and writes nothing.
	DryRun bool
	// At, in a dry run, is the moment to compare with; "" is the latest.
	At string
	// Estimate walks the source a second time, to give Progress its totals.
	Estimate bool
	// Change, if set, is told of each difference from the last revision.
	Change func(Change)
}

// BackupResult is what a backup did. Files are everything but directories.
type BackupResult struct {
	// Revision holds the source now. Its ID is "" in a dry run that found changes.
	Revision Revision
	// Changed is false if the last revision stands and no new one was needed.
	Changed bool

	FilesNew, FilesChanged, FilesUnchanged, FilesRemoved int64
	// FilesSkipped could not be read, or changed while they were.
	FilesSkipped int64
	BytesRead    int64
	// MassChange is set if most of the folder was rewritten or removed, as ransomware does.
	MassChange bool
}

// Backup commits a revision of a directory or a single file, if anything has changed.
// Of what cannot be read, the revision keeps the last good version.
func (v *Vault) Backup(ctx context.Context, source string, opt BackupOptions) (BackupResult, error) {
	origin, err := filepath.Abs(source)
	if err != nil || source == "" {
		return BackupResult{}, cmp.Or(err, hint.Errorf(ErrInvalid, "the source's path is empty"))
	}
	filter, err := pattern.New(opt.Exclude, opt.Include)
	if err != nil {
		return BackupResult{}, hint.Errorf(ErrInvalid, "%w", err)
	}
	src, err := scan.Open(origin, scan.Options{
		Filter: filter, OneFileSystem: opt.OneFileSystem, LargerThan: opt.ExcludeLargerThan, Only: opt.Only,
		LeaveOut: v.ownDirs(), TempDir: v.cache.TempDir(),
	})
	if err != nil {
		return BackupResult{}, err
	}
	defer objectio.Close(src)
	// Whoever names a disk or a pipe means what is in it, and would get only the node.
	if top, err := src.Lstat(""); err == nil && top.Kind != manifest.Directory && top.Kind != manifest.File {
		return BackupResult{}, hint.With(fmt.Errorf("%s is a device or a pipe, and a source is a directory or a file", origin),
			"to store what can be read from it, make it the standard input of: quire backup --stdin NAME VAULT")
	}
	return again(func() (BackupResult, error) {
		b := &backup{asked: opt, folder: cmp.Or(opt.As, folderName(origin)), origin: filepath.ToSlash(origin)}
		return b.run(ctx, v, func(ctx context.Context, job *capture.Job) (capture.Result, error) {
			if opt.Estimate {
				defer b.estimate(ctx, src)()
			}
			return job.Run(ctx, src)
		})
	})
}

// BackupStream commits what src yields as a folder that is one file. If reading src fails,
// nothing is committed. The filters in opt do not apply.
func (v *Vault) BackupStream(ctx context.Context, name string, src io.Reader, opt BackupOptions) (BackupResult, error) {
	opt.Exclude, opt.Include, opt.ExcludeLargerThan, opt.OneFileSystem, opt.Only = nil, nil, 0, false, nil
	b := &backup{asked: opt, folder: cmp.Or(opt.As, name)}
	result, err := b.run(ctx, v, func(ctx context.Context, job *capture.Job) (capture.Result, error) {
		return job.RunStream(ctx, v.ownEntry("", manifest.File), src)
	})
	if errors.Is(err, errOvertaken) {
		err = hint.With(err, "nothing was committed, and a stream cannot be read twice: run the backup again")
	}
	return result, err
}

// ownEntry describes something that never was on a disk: it is this user's, and private.
func (v *Vault) ownEntry(path string, kind manifest.Kind) manifest.Entry {
	e := manifest.Entry{
		Path: path, Kind: kind, Mode: 0o600, Mtime: manifest.TimeOf(v.tuning.Now()),
		UID: uint32(max(os.Getuid(), 0)), GID: uint32(max(os.Getgid(), 0)),
	}
	if kind == manifest.Directory {
		e.Mode = 0o700
	}
	return e
}

func folderName(origin string) string {
	if filepath.Dir(origin) != origin {
		return filepath.Base(origin)
	}
	return cmp.Or(strings.Trim(filepath.Base(strings.TrimSuffix(filepath.VolumeName(origin), ":")), `./\`), "root")
}

func thisHost() string {
	host, _ := os.Hostname()
	return cmp.Or(host, "localhost")
}

func parseCompression(name string) (crypt.Compression, error) {
	switch strings.ToLower(name) {
	case "", "zstd":
		return crypt.Zstd, nil
	case "deflate":
		return crypt.Deflate, nil
	case "none":
		return crypt.None, nil
	}
	return 0, fmt.Errorf("%w: the compression is none, deflate or zstd, not %q", ErrInvalid, name)
}

// estimate adds up the source in the background until stop is called.
func (b *backup) estimate(ctx context.Context, src *scan.Source) (stop func()) {
	ctx, cancel := context.WithCancel(ctx)
	done := make(chan struct{})
	go func() {
		defer close(done)
		var totals manifest.Totals
		for item, err := range src.Walk(ctx) {
			if err != nil {
				return
			}
			if item.Status == scan.Found {
				totals.Count(&item.Entry)
			}
		}
		b.meter.totalFiles.Store(totals.Files)
		b.meter.totalBytes.Store(totals.Bytes)
	}()
	return func() {
		cancel()
		<-done
	}
}
