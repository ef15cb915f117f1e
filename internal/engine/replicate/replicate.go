// Package replicate copies a vault to a second location, without its keys.
package replicate

import (
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/crypt"
	"github.com/quire-backup/quire/internal/base/spill"
	"github.com/quire-backup/quire/internal/engine/report"
	"github.com/quire-backup/quire/internal/engine/retrieval"
	"github.com/quire-backup/quire/internal/engine/session"
	"github.com/quire-backup/quire/internal/transfer/bucket"
	"github.com/quire-backup/quire/internal/transfer/contract"
	"github.com/quire-backup/quire/internal/vault/ledger"
	"github.com/quire-backup/quire/internal/vault/object"
	"github.com/quire-backup/quire/internal/vault/objectio"
	"github.com/quire-backup/quire/internal/vault/parity"
	"github.com/quire-backup/quire/internal/vault/store"
)

// Options is explained by sync.CopyOptions.
type Options struct {
	From     string
	Target   report.Options
	StateDir string
	Restart  bool
	DryRun   bool
	Retrieve retrieval.Options
}

// Result is explained by sync.CopyResult.
type Result struct {
	Objects, Bytes, Revisions int64
}

// Run sends to a second location what it lacks of a vault. It needs no passphrase, and
// deletes nothing. Revisions go last, so the target is a usable vault at every moment.
func Run(ctx context.Context, from, to backend.Backend, opt Options) (Result, error) {
	// Both ends speak to the caller through the target's reporter, so that no two calls overlap.
	source := session.NewParts(ctx, from, opt.StateDir, report.Options{Location: opt.From, Advise: opt.Target.Advise, Retrieving: opt.Target.Retrieving})
	c := &copying{
		source: source, target: session.NewParts(ctx, to, opt.StateDir, opt.Target),
		dryRun: opt.DryRun, restart: opt.Restart, remembers: opt.StateDir != "", rejected: map[string]bool{},
		retrieve: opt.Retrieve, batch: retrieval.New(source, opt.Retrieve),
	}
	if err := cmp.Or(opt.Retrieve.Check(), source.Store.Allows(backend.Read)); err != nil {
		return Result{}, err
	}
	if c.blind = c.target.Store.Allows(backend.Read|backend.Write) != nil; c.blind {
		if err := c.target.Store.Allows(backend.Replicate); err != nil {
			return Result{}, err
		}
	}
	c.problems = c.target.Report.NewTally()
	c.problems.Suspect = source.Report
	keys, err := c.compareKeys(ctx)
	if c.keys = keys.file; err != nil {
		return Result{}, err
	}
	if c.keysWithheld {
		return Result{}, c.problems.Result("copied")
	}
	if err := c.warnOfRollback(ctx, keys.file); err != nil {
		return Result{}, err
	}
	if c.plainSource, c.hasParity = source.Store, parity.Percent(keys.file.Requires) > 0; c.hasParity {
		c.source.Store = store.New(source.Store.Healed(func(name string) { session.WarnOfHealing(c.target.Report, source.Report, name) }))
	}
	var stop func()
	c.meter, stop = c.target.Report.Watch()
	defer stop()
	if err := c.sendKeys(ctx, keys); err != nil {
		return c.result, err
	}
	if _, err := session.RetryIfOvertaken(func() (struct{}, error) { return struct{}{}, c.run(ctx) }); err != nil {
		return c.result, err
	}
	return c.result, cmp.Or(c.rememberTarget(ctx, c.keys), c.reportLost(ctx), c.verdict(), c.rejections())
}

type copying struct {
	source, target  session.Parts
	dryRun, restart bool
	// remembers is set if this machine keeps a memory of the target.
	remembers bool
	// A source that hasParity is read through that, and plainSource is what it really holds.
	hasParity   bool
	plainSource *store.Store
	// blind is a target that can only be sent to.
	blind bool
	// keys is the source's key file as it was last compared with the target's.
	keys *crypt.KeyFile
	// keysWithheld is set if the target may lack keys that the source's revisions need.
	keysWithheld bool
	problems     *report.Tally
	meter        *report.Meter
	// contents and has are the sizes of the target's contents and of its other objects, and log is its ledger.
	contents, has map[ledger.Key]int64
	log           []backend.Object
	// tables has the copies of tables that the target had.
	tables ledger.Keys
	// shorter has the target's size of each object that is longer in the source.
	shorter map[string]int64
	// packPruned is set when a pack that was listed has gone.
	packPruned atomic.Bool
	retrieve   retrieval.Options
	batch      *retrieval.Batch

	mu     sync.Mutex
	result Result
	// archived has the contents that wait for a retrieval.
	archived []archived
	// rejected has the name of each object that the target would not take.
	rejected map[string]bool
	// absent has the objects that the parity knows of and could not give back.
	absent []string
	// unsent has those that are damaged or out of reach in the source.
	unsent []string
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
	for prefix, round := "", 0; ; prefix, round = object.OwnPrefix, round+1 {
		c.packPruned.Store(false)
		if sent, err := c.sendData(ctx, prefix); err != nil {
			return err
		} else if round == session.Attempts && c.packPruned.Load() {
			return fmt.Errorf("no revision is copied, because prunes keep moving what the source holds: %w", report.ErrOvertaken)
		} else if round > 0 && sent == 0 || round == session.Attempts {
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
	if err := c.followKeys(ctx); err != nil || c.keysWithheld {
		return err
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

func (c *copying) listTarget(ctx context.Context) (err error) {
	// The ledger comes first: once a prune's record is gone, so is all that it deleted.
	if c.log, err = objectio.List(ctx, c.target.Store, object.LogPrefix); err != nil {
		return err
	}
	c.contents, c.has, c.shorter = map[ledger.Key]int64{}, map[ledger.Key]int64{}, map[string]int64{}
	c.tables = ledger.Keys{}
	for o, err := range c.target.Store.List(ctx, "") {
		if err != nil {
			return err
		}
		if object.KindOf(o.Name) == object.Table {
			c.tables[ledger.KeyOf(o.Name)] = true
		}
		c.sizes(o.Name)[ledger.KeyOf(o.Name)] = o.Size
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
		_ = c.problems.Add(o.Name, fmt.Errorf("%w: it is shorter than its copy, which was kept", report.ErrDamaged)) // Damage never stops a job.
	}
	if there && size < o.Size {
		c.shorter[o.Name] = size
	}
	sizes[key] = o.Size
	return !there || size < o.Size
}

func isContents(name string) bool { return object.KindOf(name).IsContents() }

func (c *copying) sendData(ctx context.Context, prefix string) (int, error) {
	lacking, count := spill.NewSorter(""), 0
	defer objectio.Close(lacking)
	var untabled []backend.Object
	for o, err := range c.source.Store.List(ctx, prefix) {
		if err == nil && object.KindOf(o.Name).Rules().Copy == object.WithData && c.lacks(o) {
			c.expect(o)
			count, err = count+1, lacking.Add(binary.BigEndian.AppendUint64(append([]byte(o.Name), 0), uint64(o.Size)))
			if c.dryRun && bucket.IsArchiveClass(o.Class) {
				c.putOff(o, store.ArchivedError{Name: o.Name})
			}
		} else if err == nil && prefix == "" && !c.dryRun && c.needsTable(o.Name) && !c.tables.Has(object.TableOf(o.Name)) {
			untabled = append(untabled, o)
		}
		if err != nil {
			return 0, err
		}
	}
	if err := c.sendMissingTables(ctx, untabled); err != nil {
		return 0, err
	}
	err := c.sendAll(contract.Batching(ctx), func(yield func(backend.Object, error) bool) {
		for row, err := range lacking.All() {
			name, size, _ := bytes.Cut(row, []byte{0})
			if err != nil {
				yield(backend.Object{}, err)
			} else if !yield(backend.Object{Name: string(name), Size: int64(binary.BigEndian.Uint64(size))}, nil) {
				return
			}
		}
	})
	if err != nil {
		return count, err
	}
	return count, c.sendArchived(contract.Batching(ctx))
}
