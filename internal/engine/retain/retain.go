// Package retain keeps Object Lock on all that a vault's revisions need, and says how long that holds.
package retain

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"sync/atomic"
	"time"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/base/human"
	"github.com/quire-backup/quire/internal/engine/report"
	"github.com/quire-backup/quire/internal/engine/session"
	"github.com/quire-backup/quire/internal/transfer/bucket"
)

// Options is explained by sync.LockOptions.
type Options struct {
	For        time.Duration
	Compliance bool
	DryRun     bool
}

// Result is explained by sync.LockResult.
type Result struct {
	Objects, Extended int64
	Compliance        bool
	Until             time.Time
}

const (
	// longest is the most that S3 takes as a default, and far more than anyone means.
	longest = 100 * 366 * 24 * time.Hour
	// batch is how many locks are asked about before it is looked whether that was enough.
	batch = 64
)

func lockerOf(v *session.Vault) (bucket.Locker, error) {
	locker, ok := backend.As[bucket.Locker](v.Store)
	if !ok {
		return nil, hint.Errorf(errors.ErrUnsupported, "%s has no Object Lock; only S3 and B2 have", v.Report.Name())
	}
	return locker, nil
}

// Run gives opt.For from now to each needed version whose lock has less than half of that left.
func Run(ctx context.Context, v *session.Vault, opt Options) (Result, error) {
	if opt.For < time.Second || opt.For > longest {
		return Result{}, hint.Errorf(report.ErrInvalid, "a lock lasts from a second to 100 years")
	}
	locker, err := lockerOf(v)
	if err != nil {
		return Result{}, err
	}
	byDefault, err := locker.LocksForCompliance(ctx)
	if err != nil {
		return Result{}, err
	}
	w, err := v.View(ctx, session.Needs{})
	if err != nil {
		return Result{}, err
	}
	defer w.Close()
	n, err := findNeeds(ctx, w, false)
	if err != nil {
		return Result{}, err
	}
	now := v.Tuning.Now()
	r := &renewal{report: v.Report, locker: locker, now: now, wanted: bucket.Lock{Until: now.Add(opt.For).Truncate(time.Second), Compliance: opt.Compliance || byDefault}}
	k, near := recall(v), now.Add(opt.For/2)
	defer k.save(n.versions)
	var due []*bucket.Version
	for i := range n.versions {
		if k.atLeast(&n.versions[i]).Before(near) {
			due = append(due, &n.versions[i])
		}
	}
	if err := ask(ctx, locker, due); err != nil {
		return Result{}, err
	}
	due = slices.DeleteFunc(due, func(v *bucket.Version) bool { return !v.Lock.Until.Before(near) })
	sought := len(due)
	due = slices.DeleteFunc(due, func(v *bucket.Version) bool {
		return v.Lock.Compliance && v.Lock.Until.After(now) && !r.wanted.Compliance
	})
	if !opt.DryRun {
		if err := r.extend(ctx, due); err != nil {
			return Result{}, err
		}
	}
	result := Result{Objects: int64(len(n.versions)), Extended: int64(len(due)), Compliance: r.wanted.Compliance}
	if len(n.versions) > 0 {
		first := slices.MinFunc(n.versions, func(a, b bucket.Version) int { return k.atLeast(&a).Compare(k.atLeast(&b)) })
		if end := k.atLeast(&first); end.After(now) {
			result.Until = end
		}
	}
	return result, n.verdict(v, sought-len(due))
}

// verdict is what went wrong without stopping the job. Left counts the locks that only compliance mode could extend.
func (n *needs) verdict(v *session.Vault, left int) error {
	switch {
	case left > 0:
		return v.Report.With(fmt.Errorf("%s in compliance mode will end soon, and can be extended in no other", human.Count(left, "lock")), report.LockForCompliance)
	case n.tampered != nil:
		return n.tampered
	case n.damage != nil:
		return v.Report.With(fmt.Errorf("what a damaged revision needs is unknown, and may not be locked: %w", n.damage), report.Verify)
	}
	return nil
}

type renewal struct {
	report *report.Reporter
	locker bucket.Locker
	now    time.Time
	wanted bucket.Lock
}

func (r *renewal) extend(ctx context.Context, due []*bucket.Version) error {
	meter, stop := r.report.Watch()
	defer stop()
	meter.TotalFiles.Store(int64(len(due)))
	var governed atomic.Int64
	err := bucket.Each(ctx, due, func(ctx context.Context, v *bucket.Version) error {
		lock := r.wanted
		err := r.locker.SetLock(ctx, *v, lock)
		// Some stores take a change of mode for a bypass.
		if refused := errors.Is(err, backend.ErrLocked) || errors.Is(err, backend.ErrDenied); refused && lock.Compliance && !v.Lock.Compliance && v.Lock.Until.After(r.now) {
			lock.Compliance = false
			governed.Add(1)
			err = r.locker.SetLock(ctx, *v, lock)
		}
		// Another machine may have got there first, with a later end.
		if errors.Is(err, backend.ErrLocked) || errors.Is(err, backend.ErrDenied) {
			if found, failure := r.locker.LockOf(ctx, *v); failure == nil && !found.Until.Before(lock.Until) {
				lock, err = found, nil
			}
		}
		if meter.Files.Add(1); errors.Is(err, fs.ErrNotExist) {
			return hint.With(fmt.Errorf("%s was deleted before it could be locked", v.Name), "a prune may be at work; run this again")
		} else if err == nil {
			v.Lock = &lock
		}
		return err
	})
	if n := governed.Load(); err == nil && n > 0 {
		r.report.Warnf("%s stayed in governance mode, since the store would not change a lock's mode", human.Count(n, "lock"))
	}
	return err
}

// Protection returns until when all that each folder's newest revision needs is locked, or zero if some of it is not.
// Lockable is false if there is no Object Lock, or none that these credentials may see.
func Protection(ctx context.Context, v *session.Vault) (until time.Time, lockable bool, err error) {
	until, err = protection(ctx, v)
	if errors.Is(err, errors.ErrUnsupported) || errors.Is(err, backend.ErrDenied) {
		return time.Time{}, false, nil
	}
	return until, err == nil, err
}

func protection(ctx context.Context, v *session.Vault) (until time.Time, err error) {
	locker, err := lockerOf(v)
	if err != nil {
		return until, err
	}
	// Stores have many ways to say that they do not know the question.
	if _, err := locker.LocksForCompliance(ctx); err != nil {
		return until, cmp.Or(ctx.Err(), errors.ErrUnsupported)
	}
	w, err := session.NewView(ctx, v.Parts, false)
	if err != nil {
		return until, err
	}
	defer w.Close()
	n, err := findNeeds(ctx, w, true)
	if err != nil || n.revisions == 0 || n.damage != nil {
		return until, cmp.Or(err, errors.ErrUnsupported)
	}
	k := recall(v)
	defer k.save(n.versions)
	order := make([]*bucket.Version, len(n.versions))
	for i := range order {
		order[i] = &n.versions[i]
	}
	slices.SortFunc(order, func(a, b *bucket.Version) int { return k.atLeast(a).Compare(k.atLeast(b)) })
	for some := range slices.Chunk(order, batch) {
		if !until.IsZero() && !k.atLeast(some[0]).Before(until) {
			break
		}
		if err := ask(ctx, locker, some); err != nil {
			return until, err
		}
		for _, version := range some {
			if end := version.Lock.Until; !end.After(v.Tuning.Now()) {
				return time.Time{}, nil
			} else if until.IsZero() || end.Before(until) {
				until = end
			}
		}
	}
	return until, nil
}
