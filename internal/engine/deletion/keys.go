package deletion

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"sync"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/engine/report"
	"github.com/quire-backup/quire/internal/engine/session"
	"github.com/quire-backup/quire/internal/vault/history"
	"github.com/quire-backup/quire/internal/vault/keystore"
	"github.com/quire-backup/quire/internal/vault/object"
	"github.com/quire-backup/quire/internal/vault/trust"
)

// PurgeKeys follows a change of keys. It rests on nothing in the log, which may be what is being mended, so it needs no view.
func PurgeKeys(ctx context.Context, p session.Parts) error {
	err := p.NeedFull("delete anything")
	if err == nil {
		(&applying{view: &session.View{Parts: p}, Result: Result{Refused: map[string]error{}}}).purgeKeys(ctx)
	}
	return err
}

// purgeKeys deletes the records that are older than the key file in use, and that file's earlier versions. A failure is only a warning.
func (a *applying) purgeKeys(ctx context.Context) {
	w := a.view
	names, needed, err := a.olderRecords(ctx)
	if err != nil {
		w.Report.Warn(w.Report.With(fmt.Errorf("older versions of the key file stay, and an old passphrase still opens them: %w", err), report.PruneOldKeys, "later"))
		return
	}
	older := func(name string) bool {
		r, ok := keystore.ParseRecord(name)
		return ok && r.Serial < w.Keys.File.Serial && !needed[name]
	}
	refused, err := a.remove(ctx, names)
	if len(refused) > 0 {
		err = &backend.DeleteError{Failed: refused}
	}
	versions := a.purgeKeyFile(ctx)
	hidden := a.removeLeftovers(ctx, object.KeysPrefix, func(l backend.Leftover) bool { return older(l.Name) && !l.Unfinished })
	if err = cmp.Or(err, versions, hidden, w.Store.Flush(ctx)); err == nil {
		return
	}
	when := "with credentials that may delete"
	if errors.Is(err, backend.ErrLocked) {
		when = "once their locks have ended"
	}
	w.Report.Warn(w.Report.With(fmt.Errorf("older versions of the key file could not be deleted, and an old passphrase still opens them: %w", err), report.PruneOldKeys, when))
}

// olderRecords returns those that may go, and those that may have the keys to something that the present ones do not open.
func (a *applying) olderRecords(ctx context.Context) (spent []string, needed map[string]bool, _ error) {
	w, needed := a.view, map[string]bool{}
	try := sync.OnceValues(func() (session.Trial, error) { return w.TryKeys(ctx) })
	for _, r := range w.Keys.Records {
		if r.Serial >= w.Keys.File.Serial {
			continue
		}
		var trial session.Trial
		c, err := keystore.Read(ctx, w.Store, r.Name)
		if err == nil && c.File != nil && trust.MayHaveOtherKeys(c.File, w.Keys.File, w.Keys.Ring) {
			trial, err = try()
		}
		if err != nil {
			return nil, nil, err
		}
		if needed[r.Name] = trial.Unopened > 0; needed[r.Name] {
			a.warnOfOtherKeys()
		} else {
			spent = append(spent, r.Name)
		}
	}
	return spent, needed, nil
}

func (a *applying) warnOfOtherKeys() {
	a.view.Report.WarnOnce("other keys", a.view.Report.With(
		errors.New("an earlier version of the key file stays, because it may hold keys that the present one lacks"), report.Verify))
}

// purgeKeyFile deletes only the versions that it has seen below the one in use. If someone overwrites that meanwhile, it becomes an older version too.
func (a *applying) purgeKeyFile(ctx context.Context) error {
	seen := map[leftoverKey]int{}
	err := a.view.Store.Sweep(ctx, object.KeyFileName, func(l backend.Leftover) bool {
		if l.Name == object.KeyFileName && !l.Unfinished {
			seen[keyOf(l)]++
		}
		return false
	})
	if err != nil || len(seen) == 0 {
		return err
	}
	if now, err := keystore.Read(ctx, a.view.Store, object.KeyFileName); err != nil || !bytes.Equal(now.Text, a.view.Keys.Text) {
		return err // Whoever has changed it since will purge in turn.
	}
	// Someone may have put an old key file on top, or made the owner import one. Later revisions then open only with an earlier version.
	if b, err := history.Of(a.view.Store); err == nil {
		others, err := b.OtherKeys(ctx, a.view.Keys.File, a.view.Keys.Ring)
		if err != nil {
			return err
		}
		for _, v := range others {
			maps.DeleteFunc(seen, func(key leftoverKey, _ int) bool { return key.size == v.Size && key.modified == v.Modified.UnixNano() })
			a.warnOfOtherKeys()
		}
	}
	return a.removeLeftovers(ctx, object.KeyFileName, func(l backend.Leftover) bool {
		seen[keyOf(l)]--
		return seen[keyOf(l)] >= 0
	})
}
