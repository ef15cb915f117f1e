package takeover

import (
	"context"
	"crypto/rand"
	"slices"
	"strings"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/transfer/bucket"
)

// Vandalize overwrites every other object that chosen takes with noise of its size, and hides the rest. Chosen may be nil.
func Vandalize(ctx context.Context, b backend.Backend, chosen func(name string) bool) error {
	var objects []backend.Object
	for o, err := range b.List(ctx, "") {
		if err != nil {
			return err
		}
		if chosen == nil || chosen(o.Name) {
			objects = append(objects, o)
		}
	}
	slices.SortFunc(objects, func(a, b backend.Object) int { return strings.Compare(a.Name, b.Name) })
	versions, _ := backend.As[bucket.Versioned](b)
	for i, o := range objects {
		var err error
		if noise := make([]byte, max(o.Size, 1)); i%2 == 0 {
			rand.Read(noise)
			err = b.Put(ctx, o.Name, noise, backend.PutOptions{})
		} else {
			err = versions.Hide(ctx, o.Name)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// Versions returns all that a vault's bucket holds, markers too.
func Versions(ctx context.Context, b backend.Backend) (all []bucket.Version, err error) {
	versions, _ := backend.As[bucket.Versioned](b)
	for v, err := range versions.Versions(ctx, "") {
		if err != nil {
			return nil, err
		}
		all = append(all, v)
	}
	return all, nil
}
