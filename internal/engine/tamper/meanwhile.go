package tamper

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/engine/report"
	"github.com/quire-backup/quire/internal/engine/session"
	"github.com/quire-backup/quire/internal/transfer/bucket"
	"github.com/quire-backup/quire/internal/vault/history"
	"github.com/quire-backup/quire/internal/vault/ledger"
	"github.com/quire-backup/quire/internal/vault/object"
)

// This file finds what someone has changed only while a job looked at it.

func changedMeanwhile(consequence, name string) error {
	return hint.Errorf(report.ErrOvertaken, "%ssomeone hid or replaced %s while this ran", consequence, name)
}

// ListVersions shows visit each object, with a key that stands for it until it is written again. It returns all the keys.
func ListVersions(ctx context.Context, w *session.View, visit func(backend.Object, ledger.Key)) (ledger.Keys, error) {
	keys := ledger.Keys{}
	note := func(v bucket.Version) {
		key := keyOf(v)
		keys[key] = true
		visit(v.Object, key)
	}
	if b, err := history.Of(w.Store); err == nil {
		for h, failure := range b.Histories(ctx, "") {
			if err = failure; err != nil {
				break
			}
			if v := h.Current(); v != nil {
				note(*v)
			}
		}
		if !errors.Is(err, errors.ErrUnsupported) && !errors.Is(err, backend.ErrDenied) {
			return keys, err
		}
	}
	for o, err := range w.Store.List(ctx, "") {
		if err != nil {
			return nil, err
		}
		note(bucket.Version{Object: o})
	}
	return keys, nil
}

// keyOf needs the id too, since S3 dates by the second.
func keyOf(v bucket.Version) ledger.Key {
	return ledger.KeyOf(fmt.Sprint(v.Name, " ", v.Modified.Unix(), " ", v.ID))
}

// CheckRead fails if contents or index have been written again since ListVersions gave read, which may be nil.
// True bytes may have been shown in the place of junk only while they were read.
func (c *Clearance) CheckRead(consequence string, read ledger.Keys) error {
	for i := 0; c != nil && read != nil && i < len(c.survey.Restored); i++ {
		if v := c.survey.Restored[i]; object.Parse(v.Name).Kind.IsData() && !read[keyOf(v)] {
			return changedMeanwhile(consequence, v.Name)
		}
	}
	return nil
}

// CheckListed fails if a listing of the log lacks an object under prefix that someone has hidden, if only for a moment.
// A recovery's hiding does not count. It asks the bucket only in a signed vault.
func CheckListed(ctx context.Context, w *session.View, s *ledger.State, prefix, consequence string) error {
	b, err := history.Of(w.Store)
	if err != nil || !w.Keys.File.Signed() {
		return nil //nolint:nilerr // A store without versions has nothing to show.
	}
	recovered := sync.OnceValues(func() (time.Time, error) { return w.Ledger.LastRecovery(ctx, b, ledger.EndOfTime) })
	for h, err := range b.Histories(ctx, prefix) {
		if err == nil && len(h) > 1 && !s.Listed(object.Parse(h[0].Name)) {
			var at time.Time
			if at, err = recovered(); err == nil && h.Rightful(at) != nil {
				return changedMeanwhile(consequence, h[0].Name)
			}
		}
		if errors.Is(err, errors.ErrUnsupported) || errors.Is(err, backend.ErrDenied) {
			break
		} else if err != nil {
			return err
		}
	}
	return nil
}
