// Package backup commits a revision of a source. Start at Run; pipeline.go moves the files.
package backup

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"strings"

	"github.com/quire-backup/quire/crypt"
	"github.com/quire-backup/quire/index"
	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/engine/session"
	"github.com/quire-backup/quire/internal/tree/pattern"
	"github.com/quire-backup/quire/internal/tree/scan"
	"github.com/quire-backup/quire/internal/vault/manifest"
	"github.com/quire-backup/quire/internal/vault/objectio"
)

// Options is explained by sync.BackupOptions.
type Options struct {
	As                string
	Message           string
	Exclude, Include  []string
	ExcludeLargerThan int64
	OneFileSystem     bool
	Only              []string
	Compression       string
	Checksum          bool
	AllowEmpty        bool
	DryRun            bool
	At                string
	Estimate          bool
	Change            func(index.Change)
}

// Result is explained by sync.BackupResult.
type Result struct {
	Revision                                             index.Revision
	Changed                                              bool
	FilesNew, FilesChanged, FilesUnchanged, FilesRemoved int64
	FilesSkipped                                         int64
	BytesRead                                            int64
	MassChange                                           bool
}

// Run commits a revision of a directory or a single file, if anything has changed.
// Of what cannot be read, the revision keeps the last good version.
func Run(ctx context.Context, v *session.Vault, source string, opt Options) (Result, error) {
	origin, err := filepath.Abs(source)
	if err != nil || source == "" {
		return Result{}, cmp.Or(err, hint.Errorf(session.ErrInvalid, "the source's path is empty"))
	}
	filter, err := pattern.New(opt.Exclude, opt.Include)
	if err != nil {
		return Result{}, hint.Errorf(session.ErrInvalid, "%w", err)
	}
	src, err := scan.Open(origin, scan.Options{
		Filter: filter, OneFileSystem: opt.OneFileSystem, LargerThan: opt.ExcludeLargerThan, Only: opt.Only,
		LeaveOut: v.OwnDirs(), TempDir: v.Cache.TempDir(),
	})
	if err != nil {
		return Result{}, err
	}
	defer objectio.Close(src)
	// Whoever names a disk or a pipe means what is in it, and would get only the node.
	if top, err := src.Lstat(""); err == nil && top.Kind != manifest.Directory && top.Kind != manifest.File {
		return Result{}, hint.With(fmt.Errorf("%s is a device or a pipe, and a source is a directory or a file", origin),
			"to store what can be read from it, make it the standard input of: quire backup --stdin NAME VAULT")
	}
	return session.Again(func() (Result, error) {
		b := &attempt{asked: opt, folder: cmp.Or(opt.As, folderName(origin)), origin: filepath.ToSlash(origin)}
		return b.run(ctx, v, func(ctx context.Context, line *pipeline) (findings, error) {
			if opt.Estimate {
				defer b.estimate(ctx, src)()
			}
			return line.Run(ctx, src)
		})
	})
}

// RunStream commits what src yields as a folder that is one file. If reading src fails,
// nothing is committed. The filters in opt do not apply.
func RunStream(ctx context.Context, v *session.Vault, name string, src io.Reader, opt Options) (Result, error) {
	opt.Exclude, opt.Include, opt.ExcludeLargerThan, opt.OneFileSystem, opt.Only = nil, nil, 0, false, nil
	b := &attempt{asked: opt, folder: cmp.Or(opt.As, name)}
	result, err := b.run(ctx, v, func(ctx context.Context, line *pipeline) (findings, error) {
		return line.RunStream(ctx, v.OwnEntry("", manifest.File), src)
	})
	if errors.Is(err, session.ErrOvertaken) {
		err = hint.With(err, "nothing was committed, and a stream cannot be read twice: run the backup again")
	}
	return result, err
}

func folderName(origin string) string {
	if filepath.Dir(origin) != origin {
		return filepath.Base(origin)
	}
	return cmp.Or(strings.Trim(filepath.Base(strings.TrimSuffix(filepath.VolumeName(origin), ":")), `./\`), "root")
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
	return 0, fmt.Errorf("%w: the compression is none, deflate or zstd, not %q", session.ErrInvalid, name)
}

// estimate adds up the source in the background until stop is called.
func (b *attempt) estimate(ctx context.Context, src *scan.Source) (stop func()) {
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
		b.meter.TotalFiles.Store(totals.Files)
		b.meter.TotalBytes.Store(totals.Bytes)
	}()
	return func() {
		cancel()
		<-done
	}
}
