package forget_test

import (
	"slices"
	"testing"

	"github.com/quire-backup/quire/internal/dev/check"
	"github.com/quire-backup/quire/internal/dev/enginetest"
	"github.com/quire-backup/quire/internal/engine/forget"
	"github.com/quire-backup/quire/internal/engine/session"
	"github.com/quire-backup/quire/internal/vault/keystore"
	"github.com/quire-backup/quire/internal/vault/object"
)

// A pin and keep rules each write a marker and then look for the other's. An intruder can hide either from that look.
func TestAPinThatCrossesKeepRulesHoldsOrFailsThoughAMarkerIsHidden(t *testing.T) {
	for _, c := range []struct {
		name, request string
		before        object.Kind
		hidesPin      bool
	}{{"the pin", "put", object.Forgetting, true}, {"the forget marker", "delete", object.Revision, false}} {
		t.Run(c.name, func(t *testing.T) {
			v := enginetest.New(t, keystore.Files, 0)
			id, _ := v.BackUp(1), v.BackUp(2)
			v.Intruder()
			other, pinned, crossed := check.Must(session.Open(v.Ctx, v.Bucket.Connect(nil), v.Options)), false, false
			v.Reopen(enginetest.Before(c.request, c.before, func() {
				v.Hide(v.Names(object.Forgetting)...)
				_, err := forget.SetPin(v.Ctx, other, id, true)
				if pinned, crossed = err == nil, true; c.hidesPin {
					v.Hide(v.Names(object.Pin)...)
				}
			}))
			_, err := forget.Run(v.Ctx, v.Vault, forget.Options{Keep: forget.Retention{Last: 1}})
			v.Want(crossed, true)
			if pinned && !slices.ContainsFunc(v.Names(object.Revision), func(name string) bool { return object.Parse(name).Revision.ID == id }) {
				t.Fatalf("the pin succeeded, and keep rules have deleted revision %s, with the error %v", id, err)
			}
		})
	}
}
