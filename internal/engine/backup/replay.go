package backup

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/engine/commit"
	"github.com/quire-backup/quire/internal/engine/report"
	"github.com/quire-backup/quire/internal/engine/session"
	"github.com/quire-backup/quire/internal/vault/ledger"
	"github.com/quire-backup/quire/internal/vault/manifest"
	"github.com/quire-backup/quire/internal/vault/objectio"
)

// Past is a tree from another time, which is to become a revision. It raises no alarm.
type Past struct {
	// Revision has what is known of it: the folder's usual name, host, origin, time, message, filters and so on.
	Revision manifest.Revision
	// Place is the time that gives it its place among the folder's revisions.
	Place time.Time
	// Named is set if the folder is to have that name, whoever has it now.
	Named       bool
	Compression string
	// IsKin says whether a revision was made from the same folder of another snapshot of the same history.
	IsKin func(*manifest.Revision) bool
	// Replaces, if set, is the revision whose place this one takes. Its contents are in the vault, and are carried over as they are.
	// Its base is the first of the ids in Follows that is still there.
	Replaces *ledger.Row
	Follows  []string
	// Excludes, with Replaces, is true of the entries that it must not take over from its base.
	Excludes func(*manifest.Entry) bool
	// Read gives the tree to a receiver. Base is nil, or the revision since which it may give only what has changed. It may be called again.
	Read func(ctx context.Context, base *manifest.Revision, to *Receiver) error

	// whole is set once a base has turned out to lack something.
	whole   bool
	secrets []string
}

// TreeError is a fault of one tree, which says nothing about the vault or about other trees.
type TreeError struct{ error }

func (e TreeError) Unwrap() error { return e.error }

// baseReach is how many revisions back a base is looked for.
const baseReach = 100

// Replay commits a revision, at the place that its time gives it, whether or not anything has changed.
func Replay(ctx context.Context, v *session.Vault, past Past) (Result, error) {
	past.secrets = v.SecretFiles()
	once := func() (Result, error) {
		return session.WithView(ctx, v, session.Needs{Writes: backend.Write}, func(w *session.View) (Result, error) {
			rev := past.Revision
			b := &attempt{view: w, folder: string(rev.Folder), origin: string(rev.Origin), replayed: true}
			b.asked = Options{Host: string(rev.Host), Time: past.Place, Compression: past.Compression}
			return b.replay(ctx, past, &rev)
		})
	}
	result, err := once()
	if errors.Is(err, errNeedsAll) {
		past.whole = true
		return once()
	}
	return result, err
}

func (b *attempt) replay(ctx context.Context, past Past, rev *manifest.Revision) (Result, error) {
	base, err := b.placePast(ctx, past)
	if err != nil {
		return Result{}, err
	}
	if past.Replaces == nil {
		rev.Folder, rev.Origin, rev.Host, rev.Parent = manifest.Raw(b.folder), manifest.Raw(b.origin), manifest.Raw(b.host()), b.parent.ID
	}
	return b.watched(ctx, func(ctx context.Context) (Result, error) {
		b.lease = session.NewLease(ctx, b.view, b.parentRow)
		defer b.lease.Release()
		line := b.newPipeline()
		line.Trail = b.view.Ledger.FolderTag(b.folder + "/\x00" + rev.Imported.Part)
		if err := b.lease.Need(ctx); err != nil { // All that follows builds on what is in the vault.
			return Result{}, err
		}
		if err := b.connect(ctx, line); err != nil {
			return Result{}, err
		}
		defer line.Moves.Close()
		found, err := line.Replay(ctx, past, base)
		if was := rev.Totals; rev.Parent != b.parent.ID { // A rewrite's parent is gone, so the counts against it cannot be made anew.
			found.New, found.Changed, found.Removed = was.New, was.Changed, was.Removed
		}
		if rev.Totals = found.Totals; base != nil && manifest.AsLost(err) != nil {
			err = errNeedsAll
		}
		if err = b.finishWriting(ctx, line, rev, err); err == nil && past.Replaces == nil {
			err = commit.Dated(ctx, b.lease, rev, past.Place)
		} else if err == nil {
			err = commit.InPlaceOf(ctx, b.lease, rev, past.Replaces)
		}
		if err != nil {
			return Result{}, err
		}
		line.Committed()
		b.sink.DropUnused()
		return b.result(rev, found, nil), nil
	})
}

// placePast finds the folder and the parent. It returns the parent if that is a base.
func (b *attempt) placePast(ctx context.Context, past Past) (base *manifest.Revision, err error) {
	if b.parent = new(manifest.Revision); past.Replaces != nil {
		return b.findFollowed(ctx, past)
	}
	if !past.Named {
		err = b.choosePastFolder(ctx, past.IsKin)
	}
	if err = cmp.Or(err, b.checkFolder()); err != nil {
		return nil, err
	}
	earlier, err := b.rowsUntil(ctx, past.Place)
	if err == nil && !past.whole && !b.mustAudit() {
		base, err = b.findBase(ctx, earlier[max(len(earlier)-baseReach, 0):], past.IsKin)
	}
	if err == nil && base == nil {
		err = b.buildOnLast(ctx, earlier)
	}
	if b.origin == "" { // It stays what the folder's other revisions say.
		b.origin = string(cmp.Or(b.later, b.parent).Origin)
	}
	return base, err
}

// findFollowed makes the first of past.Follows that can be read the parent. A write-only key's revision will not do: its pages may
// lie in packs that a prune takes for unused. A rewrite of one will, since it shares no page with such a revision.
func (b *attempt) findFollowed(ctx context.Context, past Past) (*manifest.Revision, error) {
	for _, id := range past.Follows {
		row := b.view.State.InFolder(past.Replaces.Folder, id)
		if past.whole || row == nil || !row.Stored || !row.Confirmed {
			continue
		}
		base, err := b.view.Load(ctx, row)
		if err != nil && !objectio.IsDamage(err) {
			return nil, err
		}
		if err == nil && (base.Rewrite.Of != "" || b.view.Ledger.Judge.MayBuildOn(base)) {
			b.parent, b.parentRow = base, row
			return base, nil
		}
	}
	return nil, nil
}

// findBase makes the last of rows that holds all of a snapshot of the same history the parent.
func (b *attempt) findBase(ctx context.Context, rows []*ledger.Row, isKin func(*manifest.Revision) bool) (*manifest.Revision, error) {
	for _, row := range slices.Backward(rows) {
		rev, err := b.view.Load(ctx, row)
		if err != nil && !objectio.IsDamage(err) {
			return nil, err
		}
		if err == nil && row.Confirmed && rev.Rewrite.Of == "" && isKin(rev) && b.view.Ledger.Judge.MayBuildOn(rev) {
			b.parent, b.parentRow = rev, row
			return rev, nil
		}
	}
	return nil, nil
}

// choosePastFolder finds the folder of the same history, or of the same host and origin, or else a name that is free and that a backup from there will find.
func (b *attempt) choosePastFolder(ctx context.Context, isKin func(*manifest.Revision) bool) error {
	free := ""
	for _, name := range append([]string{b.folder}, otherNames(cmp.Or(b.origin, "/"+b.folder))...) {
		rows := b.view.State.Folder(b.view.Ledger.FolderTag(name))
		holder, err := b.holderOf(ctx, rows)
		switch {
		case err != nil:
			return err
		case len(rows) == 0:
			free = cmp.Or(free, name)
		case holder == nil:
		case isKin(holder), b.view.Memory.IsOwn(b.view.Ledger, holder, b.host()) && (string(holder.Origin) == b.origin || b.origin == "" || lacksOrigin(holder)):
			b.folder = name
			return nil
		}
	}
	if free == "" {
		return b.view.Report.With(errors.New("the name "+b.folder+" and all others like it are taken"), report.NameFolder, b.folder)
	}
	b.folder = free
	return nil
}

// lacksOrigin is true of a revision that was imported from a source which does not say where its folder was.
func lacksOrigin(rev *manifest.Revision) bool { return rev.Origin == "" && rev.Imported.Snapshot != "" }
