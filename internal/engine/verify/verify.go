package sync

import (
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"math"
	"math/rand/v2"
	"slices"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/vault/lastseen"
	"github.com/quire-backup/quire/internal/vault/layout"
	"github.com/quire-backup/quire/internal/vault/ledger"
	"github.com/quire-backup/quire/internal/vault/manifest"
	"github.com/quire-backup/quire/internal/vault/objectio"
	"github.com/quire-backup/quire/internal/vault/packfile"
)

// VerifyOptions says how closely to look. The zero value authenticates every revision and
// its index, and checks that each object is there at its size.
type VerifyOptions struct {
	// Data is the share of the contents, from 0 to 1, that is read and authenticated too.
	// Each run goes on where the last one on this machine stopped.
	Data float64
	// Record leaves a record of the damage in the vault, so that the next backup from any
	// machine stores those files again. Without it nothing is written.
	Record bool
	// At, unless it is "", leaves out the files of all revisions but those of that moment.
	At string
}

// Damage is one thing that cannot be restored.
type Damage struct {
	// Path is a file, or a folder if a revision or a part of its index is lost.
	// It is "" if the damage is to an object that holds no file.
	Path string
	// Revisions are the ids of those that it affects.
	Revisions []string
	Err       error
}

// VerifyResult is what Verify found.
type VerifyResult struct {
	Revisions, Objects, Bytes int64
	// BytesRead is how much of Bytes was authenticated.
	BytesRead int64
	Damage    []Damage
}

// Verify checks the vault itself, never the cache. If it finds damage, it returns
// ErrDamaged beside the result.
func (v *Vault) Verify(ctx context.Context, opt VerifyOptions) (VerifyResult, error) {
	if !(opt.Data >= 0 && opt.Data <= 1) {
		return VerifyResult{}, hint.Errorf(ErrInvalid, "the share to verify is from 0 to 100%%")
	}
	if opt.Record && opt.At != "" {
		return VerifyResult{}, hint.Errorf(ErrInvalid, "damage is recorded for a whole vault, not for one moment")
	}
	needs := jobOptions{damage: true, uncached: true}
	if opt.Record {
		needs.writes = backend.Write
	}
	c, err := v.check(ctx, opt, needs)
	if err != nil {
		return VerifyResult{}, err
	}
	return c.result, c.verdict()
}

// check is one pass over everything.
type check struct {
	*job
	at      string
	share   share
	meter   *meter
	index   *packfile.Checker
	files   layout.Verifier
	loaded  []ledger.Loaded
	found   ledger.Damage
	objects map[string]error
	// suspect is set if some file or page may be affected.
	suspect bool
	// casualties has an entry for each distinct thing that was stored and is damaged.
	casualties map[casualtyKey]Entry
	result     VerifyResult
}

func (v *Vault) check(ctx context.Context, opt VerifyOptions, needs jobOptions) (*check, error) {
	share := v.nextShare(opt.Data)
	c, err := again(func() (*check, error) {
		j, err := v.start(ctx, needs)
		if err != nil {
			return nil, err
		}
		defer j.close()
		c := &check{job: j, at: opt.At, share: share, found: ledger.NewDamage(), casualties: map[casualtyKey]Entry{}}
		return c, c.run(ctx)
	})
	if err != nil {
		return nil, err
	}
	if opt.Data > 0 && opt.Data < 1 && opt.At == "" {
		v.remember(v.ownMemory(), func(m *lastseen.Vault) { m.Verified = share.start + uint32(share.length) })
	}
	if opt.Record {
		err = c.record(ctx)
	}
	return c, err
}

// share is an arc of the circle on which each object has a fixed place.
type share struct {
	start  uint32
	length uint64
}

func (v *Vault) nextShare(part float64) share {
	s := share{start: rand.Uint32(), length: uint64(math.Ceil(part * (1 << 32)))}
	if known, _ := v.ownMemory().Load(); known.Verified != 0 {
		s.start = known.Verified
	}
	return s
}

func (s share) has(name string) bool {
	key := ledger.KeyOf(name)
	return uint64(binary.BigEndian.Uint32(key[:])-s.start) < s.length
}

func (c *check) run(ctx context.Context) (err error) {
	var stop func()
	c.meter, stop = c.opt.watch()
	defer stop()
	if err := c.checkRecords(ctx); err != nil {
		return err
	}
	packsBefore, err := c.listPacks(ctx)
	if err != nil {
		return err
	}
	if err := c.narrow(ctx); err != nil {
		return err
	}
	read := func(bytes int64) { c.meter.Bytes.Add(bytes) }
	if c.index, err = c.pages.NewChecker(ctx, packfile.Survey{Damaged: c.health.Blocks, Examine: c.share.has, Read: read}); err != nil {
		return err
	}
	if c.files, err = c.contents.NewVerifier(ctx, layout.VerifyOptions{Examine: c.share.has, Read: read}); err != nil {
		return err
	}
	err = c.visitAll(ctx)
	findings, failure := c.files.Finish(ctx, c.found)
	if err = cmp.Or(err, failure); err != nil {
		return err
	}
	c.objects = c.index.Findings(c.found.Blocks)
	maps.Copy(c.objects, findings.Damaged)
	packs, size := c.index.Totals()
	c.result.Objects, c.result.Bytes, c.result.BytesRead = findings.Objects+packs, findings.Bytes+size, c.meter.Bytes.Load()
	if c.suspect || len(c.objects) > 0 {
		if err := c.blame(ctx); err != nil {
			return err
		}
	}
	if len(c.result.Damage) == 0 {
		return nil
	}
	return c.checkUndisturbed(ctx, packsBefore)
}

func (c *check) add(path string, err error, revisions ...string) {
	c.result.Damage = append(c.result.Damage, Damage{path, revisions, err})
}

func (c *check) checkRecords(ctx context.Context) (err error) {
	spare, err := c.spareFault(ctx)
	if err != nil {
		return err
	}
	if fault := cmp.Or(c.keys.Fault, spare); fault != nil {
		c.add("", c.toRecover(fault))
	}
	if !c.state.Begun {
		c.add("", c.lostLedger())
	}
	for _, name := range slices.Sorted(maps.Keys(c.health.Unreadable)) {
		c.add("", fmt.Errorf("%s: %w", name, c.health.Unreadable[name]))
	}
	if c.share.length > 0 {
		if filler, err := objectio.All(ctx, c.store, reserveName, reserveSize); err != nil && !objectio.IsDamage(err) {
			return err
		} else if !errors.Is(err, objectio.ErrMissing) && !bytes.Equal(filler, c.reserve()) {
			c.add("", fmt.Errorf("%s: %w: it holds no data, but is not as it was written", reserveName, ErrDamaged))
		}
	}
	vanished, err := c.vanished(ctx)
	if err != nil {
		return err
	}
	if c.loaded, err = c.loadAll(ctx, append(c.state.Current(), vanished...)); err != nil {
		return err
	}
	for _, l := range c.loaded {
		if c.result.Revisions++; l.Damage != nil {
			c.add(c.describe(ctx, l).Folder, l.Damage, l.ID)
		}
	}
	c.loaded = slices.DeleteFunc(c.loaded, func(l ledger.Loaded) bool { return l.Damage != nil })
	return nil
}

func (c *check) narrow(ctx context.Context) error {
	if c.at == "" {
		return nil
	}
	m, err := c.parseMoment(ctx, c.at)
	if err != nil {
		return err
	}
	// Revisions that cannot be read are in the result already.
	revs, err := c.allAt(ctx, m, &tally{opt: new(settings)})
	c.loaded = slices.DeleteFunc(c.loaded, func(l ledger.Loaded) bool {
		return !slices.ContainsFunc(revs, func(r *manifest.Revision) bool { return r.ID == l.ID })
	})
	c.result.Revisions = int64(len(c.loaded))
	return err
}

func (c *check) visitAll(ctx context.Context) error {
	unreadable := func(ref manifest.Ref, why error) {
		c.suspect = true
		c.index.Check(ref)
		c.index.Condemn(ref, why)
	}
	all := walk{
		source: c.pages, times: 1,
		page: func(ref manifest.Ref, isList bool) (err error) {
			if isList {
				_, err = c.pages.Load(ctx, ref, nil)
			}
			if objectio.IsDamage(err) {
				unreadable(ref, err)
				return nil
			}
			return err
		},
		file: func(rev *manifest.Revision, e *manifest.Entry) error {
			c.meter.Files.Add(1)
			err := c.files.Visit(ctx, string(rev.Folder), e)
			if objectio.IsDamage(err) {
				c.suspect = true
				return nil
			}
			return err
		},
		lost: func(_ *manifest.Revision, lost *manifest.LostError) error {
			unreadable(lost.Page, lost.Err)
			return nil
		},
	}
	for _, l := range c.loaded {
		if err := all.revision(ctx, l.Revision); err != nil {
			return err
		}
	}
	return nil
}

// checkUndisturbed keeps what a forget or a prune has removed meanwhile from counting as damage.
func (c *check) checkUndisturbed(ctx context.Context, packsBefore map[string]bool) error {
	now, err := c.ledger.Read(ctx)
	if err = cmp.Or(err, c.checkRekeyed(ctx)); err != nil {
		return err
	}
	if slices.ContainsFunc(c.state.Current(), func(r *ledger.Row) bool { return r.Stored && !now.Holds(r.ID) }) {
		return errOvertaken
	}
	packs, err := c.listPacks(ctx)
	for name := range packsBefore {
		if err == nil && !packs[name] {
			return errOvertaken
		}
	}
	return err
}

// record replaces the vault's records of damage by one of what was found, which includes
// whatever they said and this check did not read again.
func (c *check) record(ctx context.Context) error {
	same := maps.Equal(c.found.Objects, c.health.Objects) && maps.Equal(c.found.Blocks, c.health.Blocks)
	anything := len(c.objects) > 0 || c.result.Revisions > int64(len(c.loaded))
	if same && anything == (len(c.state.Damage) > 0) && len(c.health.Unreadable) == 0 {
		return nil
	}
	if anything {
		if err := c.withRoom(ctx, func() error { return c.ledger.RecordDamage(ctx, c.found) }); err != nil {
			return fmt.Errorf("recording the damage: %w", err)
		}
	}
	_, err := ledger.Delete(ctx, c.store, c.state.Damage)
	return cmp.Or(err, c.store.Flush(ctx))
}

func (c *check) verdict() error {
	if len(c.result.Damage) == 0 {
		return nil
	}
	err := hint.Errorf(ErrDamaged, "%s is damaged in %s", c.opt.name(), count(len(c.result.Damage), "place"))
	if advice := hint.Of(c.result.Damage[0].Err); advice != "" {
		return hint.With(err, "%s", advice)
	}
	return hint.With(err, "heal it from the files or from a copy with: quire repair %s", c.opt.argument())
}
