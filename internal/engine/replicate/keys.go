package replicate

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/crypt"
	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/engine/session"
	"github.com/quire-backup/quire/internal/vault/keystore"
	"github.com/quire-backup/quire/internal/vault/lastseen"
	"github.com/quire-backup/quire/internal/vault/ledger"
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
		return keyPlan{}, c.source.ExplainAbsence(ctx)
	case from.ID() == "":
		return keyPlan{}, fmt.Errorf("%s: %s: %w", c.source.Opt.Name(), keystore.Name, from.Stored.Fault)
	case len(session.UnknownFeatures(from.Newest().File)) > 0:
		return keyPlan{}, fmt.Errorf("%w: %s requires features that this version lacks", errors.ErrUnsupported, c.source.Opt.Name())
	}
	if from.Spare == nil {
		_ = c.problems.Add(keystore.Name, c.source.ToRecover(fmt.Errorf("%w: the source's key file and its spare do not agree", session.ErrDamaged))) // Damage never stops a job.
	}
	plan := keyPlan{file: from.Newest().File}
	if c.blind {
		plan.copies, err = c.keysForBlind(ctx, from)
	} else {
		plan.copies, err = c.keysFor(ctx, from)
	}
	return plan, err
}

func (c *copying) differentVault() error {
	return hint.With(fmt.Errorf("%s holds a different vault from %s", c.target.Opt.Name(), c.source.Opt.Name()), "copy to an empty location, or to an earlier copy")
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
	switch {
	case !keystore.Follows(ours.File, keystore.Owner(theirs.File)) && ours.File.Serial > theirs.File.Serial:
		return nil, hint.With(hint.Errorf(session.ErrDamaged, "the key file of %s is not signed by the keys of its copy, so nothing is copied", c.source.Opt.Name()),
			"if the source is as it should be: quire key export %s | quire key import %s", c.source.Opt.Argument(), c.target.Opt.Argument())
	case to.Stored.Missing() && bytes.Equal(ours.Text, theirs.Text):
		return toSend(from), nil
	case from.Spare == nil && ours.File.Serial > theirs.File.Serial:
		c.withholdKeys()
		return nil, nil
	case from.Spare == nil || to.Spare != nil && bytes.Equal(ours.Text, theirs.Text):
		return nil, nil
	case theirs.File.Serial > ours.File.Serial:
		c.target.Opt.Warnf("%s has a newer key file than %s, and keeps it", c.target.Opt.Name(), c.source.Opt.Name())
		return nil, nil
	case theirs.File.Serial == ours.File.Serial && to.Spare != nil:
		return nil, hint.With(fmt.Errorf("the keys of %s and of %s were changed apart from each other", c.source.Opt.Name(), c.target.Opt.Name()),
			"to give the copy the source's keys: quire key export %s | quire key import %s", c.source.Opt.Argument(), c.target.Opt.Argument())
	case theirs.File.Serial < ours.File.Serial:
		c.target.Opt.Warning(hint.With(fmt.Errorf("%s keeps its older key file as a record, which the older passphrases open", c.target.Opt.Name()),
			"remove it with: quire prune %s", c.target.Opt.Argument()))
	}
	return toSend(from), nil
}

// withholdKeys notes that the source's keys have changed, and are too much in doubt to be sent.
// If the change was a rekey, the target could not open what was stored after it.
func (c *copying) withholdKeys() {
	c.keysWithheld = true
	c.target.Opt.Warning(c.source.ToRecover(fmt.Errorf("nothing is copied until the newer key file of %s can go first", c.source.Opt.Name())))
}

// toSend is the newest record and then the key file. An older record would let an old passphrase in.
func toSend(k keystore.Survey) (copies []keystore.Copy) {
	if newest := k.Newest(); newest.Name != keystore.Name {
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
	if err := c.target.Opt.CheckVacant(ctx, c.target.Store); err != nil {
		return err
	}
	if c.restart || c.target.FormerVault() == nil {
		return nil
	}
	return hint.With(c.target.ExplainAbsence(ctx), "is the disk mounted? To start the copy again there, add --restart")
}

// compareBeginnings holds the marker that each vault starts with against the other's.
func (c *copying) compareBeginnings(ctx context.Context) (same, targetHasOne bool, err error) {
	ours, err := list(ctx, c.source.Store, ledger.BeginPrefix)
	if err != nil {
		return false, false, err
	}
	theirs, err := list(ctx, c.target.Store, ledger.BeginPrefix)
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
		markers, err := list(ctx, c.source.Store, ledger.BeginPrefix)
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
		if there, err := list(ctx, c.target.Store, key.Name); err != nil {
			return err
		} else if len(there) > 0 && key.Text == nil {
			continue
		}
		if err := c.target.Store.Put(ctx, key.Name, key.Text, backend.PutOptions{Durable: true}); err != nil {
			return err
		}
	}
	if !c.dryRun {
		c.target.Remember(c.target.PlaceMemory(), func(m *lastseen.Vault) { m.ID, m.Seen = plan.file.Vault, c.target.Tuning.Now() })
	}
	return nil
}

// warnOfUncovered speaks up when a change of the source's keys leaves the target's own history without proof.
func (c *copying) warnOfUncovered(source []backend.Object) {
	if ledger.Uncovered(source, c.log) > 0 {
		c.target.Opt.Warning(hint.With(fmt.Errorf("%s has retired a key, so what only %s has may no longer prove which key made it", c.source.Opt.Name(), c.target.Opt.Name()),
			"%s", c.target.VouchForAllAdvice()))
	}
}
