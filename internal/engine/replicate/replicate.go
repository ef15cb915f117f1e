// Package replicate copies a vault to a second location, without its keys.
package replicate

import (
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/base/spill"
	"github.com/quire-backup/quire/internal/engine/session"
	"github.com/quire-backup/quire/internal/transfer/contract"
	"github.com/quire-backup/quire/internal/transfer/inflight"
	"github.com/quire-backup/quire/internal/vault/layout/files"
	"github.com/quire-backup/quire/internal/vault/ledger"
	"github.com/quire-backup/quire/internal/vault/objectio"
	"github.com/quire-backup/quire/internal/vault/packfile"
	"github.com/quire-backup/quire/internal/vault/parity"
)

// Options is explained by sync.CopyOptions.
type Options struct {
	From, To string
	StateDir string
	Restart  bool
	DryRun   bool
	Progress func(session.Progress)
	Problem  func(object string, err error)
	Warn     func(error)
}

// Result is explained by sync.CopyResult.
type Result struct {
	Objects, Bytes, Revisions int64
}

// Run sends to a second location what it lacks of a vault. It needs no passphrase, and
// deletes nothing. Revisions go last, so the target is a usable vault at every moment.
func Run(ctx context.Context, from, to backend.Backend, opt Options) (Result, error) {
	source, err := session.New(ctx, from, session.Options{Location: opt.From, StateDir: opt.StateDir})
	if err != nil {
		return Result{}, err
	}
	c := &copying{source: source, dryRun: opt.DryRun, restart: opt.Restart, rejected: map[string]bool{}, target: &session.Vault{
		Store: &session.Store{Backend: to}, Limiter: inflight.NewLimiter(), Tuning: source.Tuning,
		Opt: &session.Settings{Options: session.Options{Location: opt.To, StateDir: opt.StateDir, Progress: opt.Progress, Problem: opt.Problem, Warn: opt.Warn}},
	}}
	if c.blind = c.target.Store.Allows(backend.Read|backend.Write) != nil; c.blind {
		if err := c.target.Store.Allows(backend.Replicate); err != nil {
			return Result{}, err
		}
	}
	c.problems = c.target.NewTally()
	c.problems.Suspect = source.Opt
	keys, err := c.compareKeys(ctx)
	if err != nil {
		return Result{}, err
	}
	if c.keysWithheld {
		return Result{}, c.problems.Result("copied")
	}
	if err := c.warnOfRollback(ctx, keys.file); err != nil {
		return Result{}, err
	}
	if c.plainSource, c.hasParity = source.Store, parity.Percent(keys.file.Requires) > 0; c.hasParity {
		source.Store = source.Store.Healing((&session.Settings{Options: session.Options{Location: opt.From, Warn: c.target.Opt.Warning}}).WarnOfHealing())
	}
	var stop func()
	c.meter, stop = c.target.Opt.Watch()
	defer stop()
	if err := c.sendKeys(ctx, keys); err != nil {
		return c.result, err
	}
	if _, err := session.Again(func() (struct{}, error) { return struct{}{}, c.run(ctx) }); err != nil {
		return c.result, err
	}
	return c.result, cmp.Or(c.rememberTarget(ctx, keys.file), c.reportLost(ctx), c.verdict(), c.rejections())
}

type copying struct {
	source, target  *session.Vault
	dryRun, restart bool
	// A source that hasParity is read through that, and plainSource is what it really holds.
	hasParity   bool
	plainSource *session.Store
	// blind is a target that can only be sent to.
	blind bool
	// keysWithheld is set if the target may lack keys that the source's revisions need.
	keysWithheld bool
	problems     *session.Tally
	meter        *session.Meter
	// contents and has are the sizes of the target's contents and of its other objects, and log is its ledger.
	contents, has map[ledger.Key]int64
	log           []backend.Object
	// shorter has the target's size of each object that is longer in the source.
	shorter map[string]int64

	mu     sync.Mutex
	result Result
	// rejected has the name of each object that the target would not take.
	rejected map[string]bool
	// absent has the objects that the parity knows of and could not give back.
	absent []string
}

func list(ctx context.Context, b backend.Backend, prefix string) (objects []backend.Object, err error) {
	for object, err := range b.List(ctx, prefix) {
		if err != nil {
			return nil, err
		}
		objects = append(objects, object)
	}
	return objects, nil
}

func (c *copying) run(ctx context.Context) (err error) {
	var lease *ledger.Lease
	if !c.dryRun && !c.blind {
		if lease, err = ledger.TakeLease(ctx, c.target.Store, func(string) []byte { return nil }); err != nil {
			return err
		}
		defer lease.Release(ctx)
	}
	// A revision that is there before the rest is listed, and still there afterwards, had
	// all its objects in the source throughout.
	before, err := c.listSource(ctx)
	if err != nil {
		return err
	}
	groups, err := c.listGroups(ctx)
	if err != nil {
		return err
	}
	if err := c.listTarget(ctx); err != nil {
		return err
	}
	// Packs are listed until no new one turns up, since a prune of the source moves blocks.
	for prefix, round := "", 0; ; prefix, round = session.OwnPrefix, round+1 {
		if sent, err := c.sendData(ctx, prefix); err != nil {
			return err
		} else if round > 0 && sent == 0 || round == session.OvertakenAttempts {
			break
		}
	}
	c.contents = map[ledger.Key]int64{} // The parity, which comes in large objects, needs the room.
	after, err := c.listSource(ctx)
	if err != nil {
		return err
	}
	if c.lagging() {
		return nil
	}
	c.warnOfUncovered(after)
	if err := c.sendLedger(ctx, lease, before, after); err != nil || !c.hasParity || c.lagging() {
		return err
	}
	return c.sendParity(ctx, groups)
}

// lagging reports whether something could not be fetched yet, or was rejected. All that would name it must wait.
func (c *copying) lagging() bool {
	return c.problems.Unreachable != nil || c.problems.Archived > 0 || len(c.rejected) > 0
}

// listSource lists the ledger until it shows the same revisions twice. One listing may show
// a revision without its parent, or miss both a revision and the record of its forgetting.
func (c *copying) listSource(ctx context.Context) ([]backend.Object, error) {
	var last map[string]bool
	for range 2 * session.OvertakenAttempts {
		log, err := list(ctx, c.source.Store, ledger.Prefix)
		names := map[string]bool{}
		for _, o := range log {
			if ledger.Phase(o.Name) > 0 {
				names[o.Name] = true
			}
		}
		if err != nil || last != nil && maps.Equal(names, last) {
			return log, err
		}
		last = names
	}
	return nil, session.ErrOvertaken
}

func (c *copying) listTarget(ctx context.Context) (err error) {
	// The ledger comes first: once a prune's record is gone, so is all that it deleted.
	if c.log, err = list(ctx, c.target.Store, ledger.Prefix); err != nil {
		return err
	}
	c.contents, c.has, c.shorter = map[ledger.Key]int64{}, map[ledger.Key]int64{}, map[string]int64{}
	for object, err := range c.target.Store.List(ctx, "") {
		if err != nil {
			return err
		}
		c.sizes(object.Name)[ledger.KeyOf(object.Name)] = object.Size
	}
	return nil
}

func (c *copying) sizes(name string) map[ledger.Key]int64 {
	if isContents(name) {
		return c.contents
	}
	return c.has
}

// lacks reports whether the target needs an object. A longer one is never replaced by a shorter.
func (c *copying) lacks(o backend.Object) bool {
	sizes, key := c.sizes(o.Name), ledger.KeyOf(o.Name)
	size, there := sizes[key]
	if there && size > o.Size {
		_ = c.problems.Add(o.Name, fmt.Errorf("%w: it is shorter than its copy, which was kept", session.ErrDamaged)) // Damage never stops a job.
	}
	if there && size < o.Size {
		c.shorter[o.Name] = size
	}
	sizes[key] = o.Size
	return !there || size < o.Size
}

func isContents(name string) bool {
	return files.IsObject(name) || strings.HasPrefix(name, packfile.ContentPrefix)
}

func (c *copying) sendData(ctx context.Context, prefix string) (int, error) {
	lacking, count := spill.NewSorter(""), 0
	defer objectio.Close(lacking)
	for o, err := range c.source.Store.List(ctx, prefix) {
		if err == nil && (isContents(o.Name) || strings.HasPrefix(o.Name, packfile.IndexPrefix) || o.Name == session.ReserveName) && c.lacks(o) {
			c.expect(o)
			count, err = count+1, lacking.Add(binary.BigEndian.AppendUint64(append([]byte(o.Name), 0), uint64(o.Size)))
		}
		if err != nil {
			return 0, err
		}
	}
	return count, c.sendAll(contract.Batching(ctx), func(yield func(backend.Object, error) bool) {
		for row, err := range lacking.All() {
			name, size, _ := bytes.Cut(row, []byte{0})
			if err != nil {
				yield(backend.Object{}, err)
			} else if !yield(backend.Object{Name: string(name), Size: int64(binary.BigEndian.Uint64(size))}, nil) {
				return
			}
		}
	})
}

func (c *copying) sendLedger(ctx context.Context, lease *ledger.Lease, before, after []backend.Object) error {
	early, dropped := map[string]bool{}, map[string]bool{}
	for _, o := range before {
		early[o.Name] = true
	}
	for _, o := range c.log { // The target has its own retention.
		if revision, forgotten := ledger.Subject(o.Name); forgotten {
			dropped[revision] = true
		}
	}
	phases := map[int][]backend.Object{}
	for _, o := range after {
		revision, forgotten := ledger.Subject(o.Name)
		phase := ledger.Phase(o.Name)
		if forgotten {
			phase = 0 // It accounts for the parent of a revision that follows.
		}
		if phase >= 0 && !ledger.IsDamageRecord(o.Name) && (early[o.Name] || forgotten) && !dropped[revision] && c.lacks(o) {
			phases[phase] = append(phases[phase], o)
		}
	}
	if len(phases[1]) > 0 || c.result.Revisions > 0 { // An attempt that was overtaken may have sent them.
		if err := c.checkNoPrune(ctx, lease); err != nil {
			return err
		}
	}
	for _, phase := range slices.Sorted(maps.Keys(phases)) {
		objects, step := phases[phase], len(phases[phase])
		if phase == 1 { // One at a time and in order, so that none arrives before its parent.
			slices.SortFunc(objects, func(a, b backend.Object) int {
				return cmp.Compare(ledger.SequenceOf(a.Name), ledger.SequenceOf(b.Name))
			})
			step = 1
		}
		for part := range slices.Chunk(objects, step) {
			if err := c.send(ctx, part); err != nil || c.lagging() {
				return err
			}
		}
		if phase == 1 && lease != nil {
			if intact, err := lease.Intact(ctx); err != nil || !intact {
				return cmp.Or(err, session.ErrOvertaken)
			}
		}
	}
	return nil
}

// checkNoPrune refuses to add revisions while a prune that began before this copy may still
// delete what they need. A copy cannot read what it condemned.
func (c *copying) checkNoPrune(ctx context.Context, lease *ledger.Lease) error {
	if lease == nil {
		return nil
	}
	switch unfinished, recent := ledger.UnfinishedPrune(c.log); {
	case recent:
		return hint.With(fmt.Errorf("a prune of %s is under way, so the new revisions were not sent", c.target.Opt.Name()),
			"copy again when it has ended; if it was interrupted, run it again first")
	case unfinished:
		c.target.Opt.Warning(hint.With(fmt.Errorf("a prune of %s has not finished, and may delete what the new revisions need", c.target.Opt.Name()),
			"if it is still running, copy again when it has ended"))
	}
	if intact, err := lease.Intact(ctx); err != nil || !intact {
		return cmp.Or(err, session.ErrOvertaken)
	}
	return nil
}
