package replicate

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/crypt"
	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/engine/report"
	"github.com/quire-backup/quire/internal/engine/session"
	"github.com/quire-backup/quire/internal/vault/keystore"
	"github.com/quire-backup/quire/internal/vault/ledger"
	"github.com/quire-backup/quire/internal/vault/object"
	"github.com/quire-backup/quire/internal/vault/objectio"
	"github.com/quire-backup/quire/internal/vault/trust"
)

// keyPlan is the key objects to send, in order.
type keyPlan struct {
	file   *crypt.KeyFile
	copies []keystore.Copy
}

func (c *copying) compareKeys(ctx context.Context) (keyPlan, error) {
	from, err := keystore.TakeSurvey(ctx, c.source.Store)
	switch {
	case err != nil:
		return keyPlan{}, err
	case errors.Is(from.Stored.Fault, errors.ErrUnsupported):
		return keyPlan{}, from.Stored.Fault
	case from.ID() == "" && from.Stored.Missing():
		return keyPlan{}, session.ExplainAbsence(ctx, c.source)
	case from.ID() == "":
		return keyPlan{}, fmt.Errorf("%s: %s: %w", c.source.Report.Name(), object.KeyFileName, from.Stored.Fault)
	case len(session.UnknownFeatures(from.Newest().File)) > 0:
		return keyPlan{}, fmt.Errorf("%w: %s requires features that this version lacks", errors.ErrUnsupported, c.source.Report.Name())
	}
	if from.Spare == nil {
		_ = c.problems.Add(object.KeyFileName, c.source.ToRecover(fmt.Errorf("%w: the source's key file and its spare do not agree", report.ErrDamaged))) // Damage never stops a job.
	}
	plan := keyPlan{file: from.Newest().File}
	if c.blind {
		plan.copies, err = c.keysForBlind(ctx, from)
	} else {
		plan.copies, err = c.keysFor(ctx, from)
	}
	return plan, err
}

// followKeys sends the key file again if it has changed. What has been sent meanwhile may be sealed with the new keys.
func (c *copying) followKeys(ctx context.Context) error {
	records, err := keystore.Records(ctx, c.source.Store)
	if err != nil || len(records) == 0 || records[0].Serial <= c.keys.Serial {
		return err
	}
	plan, err := c.compareKeys(ctx)
	if err != nil || c.keysWithheld || plan.file.Serial == c.keys.Serial {
		return err
	}
	c.keys = plan.file
	return c.sendKeys(ctx, plan)
}

func (c *copying) differentVault() error {
	return hint.With(fmt.Errorf("%s holds a different vault from %s", c.target.Report.Name(), c.source.Report.Name()), "copy to an empty location, or to an earlier copy")
}

func (c *copying) keysFor(ctx context.Context, from keystore.Survey) ([]keystore.Copy, error) {
	to, err := keystore.TakeSurvey(ctx, c.target.Store)
	if err != nil {
		return nil, err
	}
	if to.ID() == "" {
		return toSend(from), c.checkFresh(ctx)
	}
	if to.ID() != from.ID() {
		return nil, c.differentVault()
	}
	ours, theirs := from.Newest(), to.Newest()
	apart, err := c.rekeyedApart(ctx, ours, theirs)
	switch {
	case err != nil:
		return nil, err
	case !trust.Follows(ours.File, trust.Owner(theirs.File)) && ours.File.Serial > theirs.File.Serial:
		return nil, c.target.Report.With(hint.Errorf(report.ErrDamaged, "the key file of %s is not signed by the keys of its copy, so nothing is copied", c.source.Report.Name()), report.SendKeysIfTrue, cmp.Or(c.source.Report.Typed(), "VAULT"))
	case to.Stored.Missing() && bytes.Equal(ours.Text, theirs.Text):
		return toSend(from), nil
	case from.Spare == nil && ours.File.Serial > theirs.File.Serial:
		c.withholdKeys()
		return nil, nil
	case from.Spare == nil || to.Spare != nil && bytes.Equal(ours.Text, theirs.Text):
		return nil, nil
	case theirs.File.Serial > ours.File.Serial && !apart:
		c.target.Report.Warnf("%s has a newer key file than %s, and keeps it", c.target.Report.Name(), c.source.Report.Name())
		return nil, nil
	case apart, theirs.File.Serial == ours.File.Serial && to.Spare != nil:
		return nil, c.target.Report.With(fmt.Errorf("the keys of %s and of %s were changed apart from each other", c.source.Report.Name(), c.target.Report.Name()), report.SendKeys, cmp.Or(c.source.Report.Typed(), "VAULT"))
	case theirs.File.Serial < ours.File.Serial:
		if err := c.checkParitySpent(ctx, ours.File, theirs.File); err != nil {
			return nil, err
		}
		c.target.Report.Warn(c.target.Report.With(fmt.Errorf("%s keeps its older key file as a record, which the older passphrases open", c.target.Report.Name()), report.PruneOldRecord))
	}
	return toSend(from), nil
}

// rekeyedApart reports whether the key file with the higher serial may lack keys that the other has.
// Unsigned files do not show that. But whatever retires keys writes a roll of packs, and a copy gets the source's.
func (c *copying) rekeyedApart(ctx context.Context, ours, theirs *keystore.Copy) (bool, error) {
	earlier, later, first, second := ours, theirs, c.source.Store, c.target.Store
	if ours.File.Serial > theirs.File.Serial {
		earlier, later, first, second = theirs, ours, second, first
	}
	if earlier.File.Signed() || earlier.SharesASlot(later) {
		return !trust.Follows(later.File, trust.Owner(earlier.File)), nil
	}
	own, err := objectio.List(ctx, first, object.RollPrefix)
	if err != nil || len(own) == 0 {
		return false, err
	}
	known, err := objectio.List(ctx, second, object.RollPrefix, object.SpareOf(object.RollPrefix))
	return slices.ContainsFunc(own, func(roll backend.Object) bool {
		isKnown := func(o backend.Object) bool { return object.Parse(o.Name).Text == roll.Name }
		return object.Parse(roll.Name).Word == string(trust.Packs) && !slices.ContainsFunc(known, isKnown)
	}), err
}

// withholdKeys notes that the source's keys have changed, and are too much in doubt to be sent.
// If the change was a rekey, the target could not open what was stored after it.
func (c *copying) withholdKeys() {
	c.keysWithheld = true
	c.target.Report.Warn(c.source.ToRecover(fmt.Errorf("nothing is copied until the newer key file of %s can go first", c.source.Report.Name())))
}

// toSend is the newest record and then the key file. An older record would let an old passphrase in.
func toSend(k keystore.Survey) (copies []keystore.Copy) {
	if newest := k.Newest(); newest.Name != object.KeyFileName {
		copies = append(copies, *newest)
	}
	if k.Stored.Text != nil {
		copies = append(copies, k.Stored)
	}
	return copies
}

// checkFresh accepts a target without keys if it is empty, or shows by its first marker that it is this vault.
func (c *copying) checkFresh(ctx context.Context) error {
	if same, _, err := c.compareBeginnings(ctx); err != nil || same {
		return err
	}
	if err := session.CheckVacant(ctx, c.target); err != nil {
		return err
	}
	if c.restart || c.target.Memory.Place().ID == "" {
		return nil
	}
	return c.target.Report.With(session.ExplainAbsence(ctx, c.target), report.RestartCopy)
}

// compareBeginnings holds the marker that each vault starts with against the other's.
func (c *copying) compareBeginnings(ctx context.Context) (same, targetHasOne bool, err error) {
	ours, err := objectio.List(ctx, c.source.Store, object.BeginPrefix)
	if err != nil {
		return false, false, err
	}
	theirs, err := objectio.List(ctx, c.target.Store, object.BeginPrefix)
	for _, o := range theirs {
		same = same || slices.ContainsFunc(ours, func(own backend.Object) bool { return own.Name == o.Name })
	}
	return same, len(theirs) > 0, err
}

// keysForBlind judges a target that cannot be read by the names of what was sent to it.
func (c *copying) keysForBlind(ctx context.Context, from keystore.Survey) ([]keystore.Copy, error) {
	same, begun, err := c.compareBeginnings(ctx)
	if err != nil {
		return nil, err
	}
	if begun && !same {
		return nil, c.differentVault()
	}
	sent, err := keystore.Records(ctx, c.target.Store)
	if len(sent) > 0 && from.Spare == nil && from.Newest().File.Serial > sent[0].Serial {
		c.withholdKeys()
	}
	if err != nil || len(sent) > 0 && (from.Spare == nil || sent[0].Serial >= from.Spare.File.Serial) {
		return nil, err
	}
	copies := toSend(from)
	slices.Reverse(copies) // The record goes last, as the sign that the file has gone too.
	return copies, nil
}

func (c *copying) sendKeys(ctx context.Context, plan keyPlan) error {
	if len(plan.copies) > 0 {
		markers, err := objectio.List(ctx, c.source.Store, object.BeginPrefix)
		if err != nil {
			return err
		}
		for _, marker := range markers {
			plan.copies = slices.Insert(plan.copies, 0, keystore.Copy{Name: marker.Name})
		}
	}
	for _, key := range plan.copies {
		if c.count(backend.Object{Size: int64(len(key.Text))}); c.dryRun {
			continue
		}
		if there, err := objectio.List(ctx, c.target.Store, key.Name); err != nil {
			return err
		} else if len(there) > 0 && key.Text == nil {
			continue
		}
		if err := c.target.Store.Put(ctx, key.Name, key.Text, backend.PutOptions{Durable: true}); err != nil {
			return err
		}
	}
	if !c.dryRun {
		c.target.Memory.NotePlace(plan.file.Vault)
	}
	return nil
}

// warnOfUncovered speaks up when a change of the source's keys leaves the target's own history without proof.
func (c *copying) warnOfUncovered(source []backend.Object) {
	from, to := ledger.Unverified(source), ledger.Unverified(c.log)
	onlyInCopy := func(name string) bool { return !from.Listed(object.Parse(name)) }
	if from.LastRoll() > to.LastRoll() && slices.ContainsFunc(slices.Concat(to.Names(object.Revision), to.Names(object.Forgetting), to.Names(object.Replacement)), onlyInCopy) {
		c.target.Report.Warn(c.target.Report.With(fmt.Errorf("the keys of %s have changed, so the revisions that only %s still has are in doubt until you vouch for them", c.source.Report.Name(), c.target.Report.Name()), report.VouchForAll))
	}
}
