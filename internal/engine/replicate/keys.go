package sync

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/vault/keystore"
	"github.com/quire-backup/quire/internal/vault/lastseen"
	"github.com/quire-backup/quire/internal/vault/ledger"
)

// keyPlan is the key objects to send, in order.
type keyPlan struct {
	id     string
	copies []keystore.Copy
}

func (c *copying) compareKeys(ctx context.Context) (keyPlan, error) {
	from, err := keystore.TakeSurvey(ctx, c.source.store)
	switch {
	case err != nil:
		return keyPlan{}, err
	case errors.Is(from.Stored.Fault, errors.ErrUnsupported):
		return keyPlan{}, from.Stored.Fault
	case from.ID() == "" && from.Stored.Missing():
		return keyPlan{}, c.source.explainAbsence(ctx)
	case from.ID() == "":
		return keyPlan{}, fmt.Errorf("%s: %s: %w", c.source.opt.name(), keystore.Name, from.Stored.Fault)
	case len(from.Newest().File.Requires) > 0:
		return keyPlan{}, fmt.Errorf("%w: %s requires features that this version lacks", errors.ErrUnsupported, c.source.opt.name())
	}
	if from.Spare == nil {
		_ = c.problems.add(keystore.Name, c.source.toRecover(fmt.Errorf("%w: the source's key file and its spare do not agree", ErrDamaged))) // Damage never stops a job.
	}
	plan := keyPlan{id: from.ID()}
	if c.blind {
		plan.copies, err = c.keysForBlind(ctx, from)
	} else {
		plan.copies, err = c.keysFor(ctx, from)
	}
	return plan, err
}

func (c *copying) differentVault() error {
	return hint.With(fmt.Errorf("%s holds a different vault from %s", c.target.opt.name(), c.source.opt.name()), "copy to an empty location, or to an earlier copy")
}

func (c *copying) keysFor(ctx context.Context, from keystore.Survey) ([]keystore.Copy, error) {
	to, err := keystore.TakeSurvey(ctx, c.target.store)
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
	case to.Stored.Missing() && bytes.Equal(ours.Text, theirs.Text):
		return toSend(from), nil
	case from.Spare == nil && ours.File.Serial > theirs.File.Serial:
		c.withholdKeys()
		return nil, nil
	case from.Spare == nil || to.Spare != nil && bytes.Equal(ours.Text, theirs.Text):
		return nil, nil
	case theirs.File.Serial > ours.File.Serial:
		c.target.opt.warnf("%s has a newer key file than %s, and keeps it", c.target.opt.name(), c.source.opt.name())
		return nil, nil
	case theirs.File.Serial == ours.File.Serial && to.Spare != nil:
		return nil, hint.With(fmt.Errorf("the keys of %s and of %s were changed apart from each other", c.source.opt.name(), c.target.opt.name()),
			"to give the copy the source's keys: quire key export %s | quire key import %s", c.source.opt.argument(), c.target.opt.argument())
	case theirs.File.Serial < ours.File.Serial:
		c.target.opt.warn(hint.With(fmt.Errorf("%s keeps its older key file as a record, which the older passphrases open", c.target.opt.name()),
			"remove it with: quire prune %s", c.target.opt.argument()))
	}
	return toSend(from), nil
}

// withholdKeys notes that the source's keys have changed, and are too much in doubt to be sent.
// If the change was a rekey, the target could not open what was stored after it.
func (c *copying) withholdKeys() {
	c.keysWithheld = true
	c.target.opt.warn(c.source.toRecover(fmt.Errorf("nothing is copied until the newer key file of %s can go first", c.source.opt.name())))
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
	if err := c.target.opt.checkVacant(ctx, c.target.store); err != nil {
		return err
	}
	if c.restart || c.target.formerVault() == nil {
		return nil
	}
	return hint.With(c.target.explainAbsence(ctx), "is the disk mounted? To start the copy again there, add --restart")
}

// compareBeginnings holds the marker that each vault starts with against the other's.
func (c *copying) compareBeginnings(ctx context.Context) (same, targetHasOne bool, err error) {
	ours, err := list(ctx, c.source.store, ledger.BeginPrefix)
	if err != nil {
		return false, false, err
	}
	theirs, err := list(ctx, c.target.store, ledger.BeginPrefix)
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
	sent, err := keystore.Records(ctx, c.target.store)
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
		markers, err := list(ctx, c.source.store, ledger.BeginPrefix)
		if err != nil {
			return err
		}
		for _, marker := range markers {
			plan.copies = slices.Insert(plan.copies, 0, keystore.Copy{Name: marker.Name})
		}
	}
	for _, key := range plan.copies {
		if c.count(int64(len(key.Text))); c.dryRun {
			continue
		}
		if there, err := list(ctx, c.target.store, key.Name); err != nil {
			return err
		} else if len(there) > 0 && key.Text == nil {
			continue
		}
		if err := c.target.store.Put(ctx, key.Name, key.Text, backend.PutOptions{Durable: true}); err != nil {
			return err
		}
	}
	if !c.dryRun {
		c.target.remember(c.target.placeMemory(), func(m *lastseen.Vault) { m.ID, m.Seen = plan.id, c.target.tuning.Now() })
	}
	return nil
}
