package verify

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/index"
	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/base/human"
	"github.com/quire-backup/quire/internal/engine/deletion"
	"github.com/quire-backup/quire/internal/engine/keychange"
	"github.com/quire-backup/quire/internal/engine/locate"
	"github.com/quire-backup/quire/internal/engine/report"
	"github.com/quire-backup/quire/internal/engine/session"
	"github.com/quire-backup/quire/internal/engine/usage"
	"github.com/quire-backup/quire/internal/vault/layout"
	"github.com/quire-backup/quire/internal/vault/ledger"
	"github.com/quire-backup/quire/internal/vault/manifest"
	"github.com/quire-backup/quire/internal/vault/object"
	"github.com/quire-backup/quire/internal/vault/objectio"
	"github.com/quire-backup/quire/internal/vault/packfile"
	"github.com/quire-backup/quire/internal/vault/store"
	"github.com/quire-backup/quire/internal/vault/trust"
)

// Check is one pass over everything.
type Check struct {
	View  *session.View
	at    string
	share share
	// again picks the objects that are read whatever the share.
	again   func(name string) bool
	meter   *report.Meter
	index   *packfile.Checker
	files   layout.Verifier
	loaded  []ledger.Loaded
	found   ledger.Damage
	objects map[string]error
	// used has the contents that files refer to, if the vault has parity.
	used ledger.Keys
	// archived has the objects that were to be read and are in an archive, and unknown counts the packs there that have no table.
	mu       sync.Mutex
	archived map[string]bool
	unknown  int
	// suspect is set if some file or page may be affected.
	suspect bool
	// Casualties has an entry for each distinct thing that was stored and is damaged.
	Casualties map[casualtyKey]index.Entry
	// Healable has the objects that the parity gives back sound, and Rotten the parity that is at fault.
	Healable []string
	Rotten   map[string]error
	// Untried has the damaged objects that the parity may give back once the rest of their group is retrieved.
	Untried []string
	// Uncovered counts the contents that should have parity and have none.
	Uncovered int
	Result    Result
}

// SawEveryFile reports whether no revision and no part of an index was out of reach.
func (c *Check) SawEveryFile() bool {
	return int64(len(c.loaded)) == c.Result.Revisions && !slices.ContainsFunc(c.Result.Damage, func(d Damage) bool {
		_, lost := errors.AsType[*manifest.LostError](d.Err)
		return lost
	})
}

func (c *Check) examines(name string) bool { return c.again(name) || c.share.has(name) }

func (c *Check) run(ctx context.Context) (err error) {
	var stop func()
	c.meter, stop = c.View.Report.Watch()
	defer stop()
	if err := c.checkRecords(ctx); err != nil {
		return err
	}
	packsBefore, err := usage.Packs(ctx, c.View.Store)
	if err != nil {
		return err
	}
	if err := c.narrow(ctx); err != nil {
		return err
	}
	read := func(bytes int64) { c.meter.Bytes.Add(bytes) }
	if c.index, err = c.View.Pages.NewChecker(ctx, packfile.Survey{Damaged: c.View.Health.Blocks, Examine: c.examines, Read: read}); err != nil {
		return err
	}
	opt := layout.VerifyOptions{Examine: c.examines, Read: read, Archived: c.noteArchived}
	if c.used = (ledger.Keys{}); c.View.Keys.Parity() > 0 {
		opt.Used = func(name string) { c.used[ledger.KeyOf(name)] = true }
	}
	if c.files, err = c.View.Contents.NewVerifier(ctx, opt); err != nil {
		return err
	}
	err = c.visitAll(ctx)
	findings, failure := c.files.Finish(ctx, c.found)
	if err = cmp.Or(err, failure); err != nil {
		return err
	}
	if c.objects, err = c.index.Findings(c.found.Blocks); err != nil {
		return err
	}
	maps.Copy(c.objects, findings.Damaged)
	c.unknown = findings.Unknown
	packs, size := c.index.Totals()
	c.Result.Objects, c.Result.Bytes, c.Result.BytesRead = findings.Objects+packs, findings.Bytes+size, c.meter.Bytes.Load()
	if c.suspect || len(c.objects) > 0 {
		if err := c.blame(ctx); err != nil {
			return err
		}
	}
	if len(c.Result.Damage) == 0 {
		return nil
	}
	return c.checkUndisturbed(ctx, packsBefore)
}

func (c *Check) noteArchived(o backend.Object) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.archived[o.Name] = true
	c.Result.ObjectsArchived, c.Result.BytesArchived = c.Result.ObjectsArchived+1, c.Result.BytesArchived+o.Size
}

func (c *Check) add(path string, err error, revisions ...string) {
	c.Result.Damage = append(c.Result.Damage, Damage{Path: path, Revisions: revisions, Err: err})
}

func (c *Check) checkRecords(ctx context.Context) (err error) {
	spare, err := keychange.RecordFault(ctx, c.View.Parts)
	if err != nil {
		return err
	}
	if fault := cmp.Or(c.View.Keys.Fault, spare); fault != nil {
		c.addSlight(c.View.ToRecover(fault))
	}
	if keys := c.View.Keys; len(keys.Records) > 0 && keys.Records[0].Serial > keys.File.Serial && keys.Fault == nil {
		c.View.Report.WarnOnce("unfinished", hint.With(errors.New("a change of the keys is unfinished, and its record would be taken for the key file if that were lost"),
			"if no such change is running, make it again, or change the passphrase"))
	}
	if !c.View.State.Begun {
		c.add("", c.View.LostLedger())
	}
	for _, name := range slices.Sorted(maps.Keys(c.View.Health.Unreadable)) {
		c.add("", fmt.Errorf("%s: %w", name, c.View.Health.Unreadable[name]))
	}
	if c.share.length > 0 {
		if filler, err := objectio.All(ctx, c.View.Store, object.ReserveName, store.ReserveSize); err != nil && !objectio.IsDamage(err) {
			return err
		} else if !errors.Is(err, objectio.ErrMissing) && !bytes.Equal(filler, store.Reserve(c.View.Keys.ID())) {
			c.addSlight(fmt.Errorf("%s: %w: it holds no data, but is not as it was written", object.ReserveName, report.ErrDamaged))
		}
	}
	vanished, err := c.View.Vanished(ctx)
	if err != nil {
		return err
	}
	if c.loaded, err = c.View.LoadAll(ctx, append(c.View.State.Current(), vanished...)); err != nil {
		return err
	}
	for _, l := range c.loaded {
		switch c.Result.Revisions++; {
		case errors.Is(l.Damage, trust.ErrUnproven):
			c.add(locate.Describe(ctx, c.View, l).Folder, c.View.Report.With(l.Damage, report.VouchOrForget, c.View.Offered(c.View.State, l.RevisionName)), l.ID)
		case l.Damage != nil:
			c.add(locate.Describe(ctx, c.View, l).Folder, l.Damage, l.ID)
		case l.Revision.Unproven:
			c.View.Report.Warn(locate.Unproven(c.View, l.Revision, ""))
		}
	}
	c.loaded = slices.DeleteFunc(c.loaded, func(l ledger.Loaded) bool { return l.Damage != nil })
	return nil
}

func (c *Check) narrow(ctx context.Context) error {
	if c.at == "" {
		return nil
	}
	m, err := locate.ParseMoment(ctx, c.View, c.at)
	if err != nil {
		return err
	}
	// Revisions that cannot be read are in the result already.
	revs, err := locate.AllAt(ctx, c.View, m, c.View.Report.Quiet().NewTally())
	wanted := map[object.RevisionName]bool{}
	for _, rev := range revs {
		wanted[c.View.Ledger.NameOf(rev)] = true
	}
	c.loaded = slices.DeleteFunc(c.loaded, func(l ledger.Loaded) bool { return !wanted[l.RevisionName] })
	c.Result.Revisions = int64(len(c.loaded))
	return err
}

func (c *Check) visitAll(ctx context.Context) error {
	unreadable := func(ref manifest.Ref, why error) {
		c.suspect = true
		c.index.Check(ref)
		c.index.Condemn(ref, why)
	}
	all := usage.Walk{
		Source: c.View.Pages, Times: 1,
		Page: func(ref manifest.Ref, isList bool) (err error) {
			if isList {
				_, err = c.View.Pages.Load(ctx, ref, nil)
			}
			if objectio.IsDamage(err) {
				unreadable(ref, err)
				return nil
			}
			return err
		},
		File: func(rev *manifest.Revision, e *manifest.Entry) error {
			c.meter.Files.Add(1)
			err := c.files.Visit(ctx, string(rev.Folder), e)
			if objectio.IsDamage(err) {
				c.suspect = true
				return nil
			}
			return err
		},
		Lost: func(_ *manifest.Revision, lost *manifest.LostError) error {
			unreadable(lost.Page, lost.Err)
			return nil
		},
	}
	for _, l := range c.loaded {
		if err := all.Revision(ctx, l.Revision); err != nil {
			return err
		}
	}
	return nil
}

// checkUndisturbed keeps what a forget or a prune has removed meanwhile from counting as damage.
func (c *Check) checkUndisturbed(ctx context.Context, packsBefore map[string]bool) error {
	now, err := c.View.Ledger.Read(ctx)
	if err = cmp.Or(err, c.View.CheckRekeyed(ctx)); err != nil {
		return err
	}
	if !now.HoldsAll(c.View.State) {
		return report.ErrOvertaken
	}
	packs, err := usage.Packs(ctx, c.View.Store)
	for name := range packsBefore {
		if err == nil && !packs[name] {
			return report.ErrOvertaken
		}
	}
	return err
}

// record replaces the vault's records of damage by one of what was found, which includes
// whatever they said and this check did not read again.
func (c *Check) record(ctx context.Context) error {
	same := maps.Equal(c.found.Objects, c.View.Health.Objects) && maps.Equal(c.found.Blocks, c.View.Health.Blocks)
	anything := len(c.objects) > 0 || c.Result.Revisions > int64(len(c.loaded))
	if same && anything == (len(c.View.State.Names(object.Damage)) > 0) && len(c.View.Health.Unreadable) == 0 {
		return nil
	}
	if anything {
		if err := c.View.Store.WithRoom(ctx, func() error { return c.View.Ledger.RecordDamage(ctx, c.found) }); err != nil {
			return fmt.Errorf("recording the damage: %w", err)
		}
	}
	_, err := deletion.Apply(ctx, c.View, deletion.Plan{Records: c.View.State.Names(object.Damage)})
	return err
}

func (c *Check) isWantOfProof(d Damage) bool {
	return errors.Is(d.Err, trust.ErrUnproven) || errors.Is(d.Err, ledger.ErrLost) && slices.ContainsFunc(d.Revisions, c.View.State.DoubtsForgetting)
}

func (c *Check) verdict() error {
	if len(c.Result.Damage) == 0 {
		return nil
	}
	err := hint.Errorf(report.ErrDamaged, "%s is damaged in %s", c.View.Report.Name(), human.Count(len(c.Result.Damage), "place"))
	if lost := c.Lost(); len(lost) == 0 {
		return c.View.Report.With(hint.Errorf(report.ErrDamaged, "%w, all of which its parity can heal", err), report.Repair)
	} else if len(lost) < len(c.Result.Damage) {
		err = hint.Errorf(report.ErrDamaged, "%w, and its parity can heal all but %d", err, len(lost))
	}
	if slices.ContainsFunc(c.Result.Damage, c.isWantOfProof) {
		return c.View.Report.With(err, report.VouchForAll)
	}
	if advice := hint.Of(c.Result.Damage[0].Err); advice != "" {
		return hint.With(err, "%s", advice)
	}
	return c.View.Report.With(err, report.RepairFromElsewhere)
}
