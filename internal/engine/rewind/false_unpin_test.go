package rewind_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/enginetest"
	"github.com/quire-backup/quire/internal/engine/forget"
	"github.com/quire-backup/quire/internal/vault/object"
)

func TestARecoveryDoublesAPinThoughFalseUnpinsHaveItsID(t *testing.T) {
	enginetest.InBothLayouts(t, 0, func(v *enginetest.Vault) {
		v.Intruder()
		id, _ := v.BackUp(1), v.BackUp(2)
		check.Must(forget.SetPin(v.Ctx, v.Vault, id, true))
		then := v.Bucket.Now()
		v.Bucket.Pass(time.Hour)
		check.Must(forget.SetPin(v.Ctx, v.Vault, id, false))
		unpin, intruder := v.Names(object.Unpin)[0], v.Bucket.Connect(nil)

		// These name the same pin, on revisions that never were. They take no key.
		for n := range 2000 {
			check.Put(intruder, strings.Replace(unpin, id, fmt.Sprintf("%016x", n), 1), nil)
		}
		putBack := enginetest.Before("put", object.Recovery, func() { check.Put(intruder, unpin, nil) })
		if recoverTo(v, then, putBack) != nil {
			check.OK(recoverTo(v, then, nil))
		}
		v.Reopen(nil)
		if keepLast(v); !slices.Contains(v.IDs(), id) {
			v.T.Fatalf("keep rules have deleted the pinned revision %s", id)
		}
		v.WantFiles(id, 1)
	})
}
