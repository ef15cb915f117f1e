package testutil_test

import (
	"errors"
	"testing"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/vault/tuning"
	"github.com/quire-backup/quire/sync"
	"github.com/quire-backup/quire/testutil"
)

func TestMemoryConformsThroughTheInjector(t *testing.T) {
	testutil.Conformance(t, func(*testing.T) backend.Backend {
		return testutil.Faulty(testutil.Memory(), func(string, string) error { return nil })
	})
}

func TestAFaultReachesTheCallerAndNotTheBackend(t *testing.T) {
	ctx, store, broken := tuning.With(t.Context(), tuning.Quick()), testutil.Memory(), errors.New("broken")
	_, err := sync.Create(ctx, testutil.Faulty(store, func(method, _ string) error {
		if method == "Put" {
			return broken
		}
		return nil
	}), sync.Options{Passphrase: "secret"})
	if !errors.Is(err, broken) {
		t.Errorf("Create = %v", err)
	}
	for object, err := range store.List(ctx, "") {
		t.Errorf("the store holds %q, %v", object.Name, err)
	}
}
