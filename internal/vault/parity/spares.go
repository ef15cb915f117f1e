package parity

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"strings"

	"github.com/quire-backup/quire/backend"
	"github.com/quire-backup/quire/internal/transfer/inflight"
	"github.com/quire-backup/quire/internal/vault/object"
	"github.com/quire-backup/quire/internal/vault/objectio"
)

// spared is the log and the index, and their spares by the names of the originals.
type spared struct {
	objects, spares map[string]backend.Object
	forgotten       func(name string) bool
}

func listSpared(ctx context.Context, b backend.Backend) (s spared, err error) {
	if s.objects, err = list(ctx, b, object.LogPrefix, object.IndexPrefix); err != nil {
		return s, err
	}
	maps.DeleteFunc(s.objects, func(name string, _ backend.Object) bool { return !hasSpare(name) })
	spares, err := list(ctx, b, object.SpareOf(object.LogPrefix), object.SpareOf(object.IndexPrefix))
	s.spares, s.forgotten = map[string]backend.Object{}, forgottenIn(s.objects, spares)
	for _, o := range spares {
		s.spares[object.Original(o.Name)] = o
	}
	return s, err
}

// lost returns the objects of which only a spare is left.
func (s spared) lost() []string {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(s.spares)), func(name string) bool { return s.objects[name].Name != "" })
}

// KeepSpares gives a spare to each object of the log and the index that has none or a rotten one.
// It deletes the spares of forgotten revisions, and of the missing index packs that Policy.Dead returns.
func (k *Keeper) KeepSpares(ctx context.Context, policy Policy) error {
	s, err := listSpared(ctx, k.Store)
	if err != nil {
		return err
	}
	others, err := policy.running()
	if err != nil {
		return err
	}
	var incomplete []string
	for name, o := range s.objects {
		if policy.Only != nil && !policy.Only(name) {
			continue
		}
		if !isBegin(name) && (s.spares[name].Name == "" && !s.forgotten(name) && !others(o) || policy.Rotten[object.SpareOf(name)] != nil) {
			incomplete = append(incomplete, name)
		}
	}
	err = inflight.Each(ctx, inflight.NewLimiter(), incomplete, func(ctx context.Context, _ int, name string) error {
		spare, err := SpareFor(ctx, k.Store, name)
		if objectio.IsDamage(err) {
			return nil
		} else if err != nil {
			return err
		}
		return put(ctx, k.Store, object.SpareOf(name), spare)
	})
	if err != nil || policy.Remove == nil {
		return err
	}
	packs, dead := map[string]bool{}, map[string]bool{}
	for _, name := range s.lost() {
		if strings.HasPrefix(name, object.IndexPrefix) && !others(s.spares[name]) {
			packs[name] = true
		}
	}
	if policy.Dead != nil && len(packs) > 0 {
		if dead, err = policy.Dead(packs); err != nil {
			return err
		}
	}
	var names []string
	for _, name := range s.lost() {
		if dead[name] || s.forgotten(name) && policy.Forgotten(object.Parse(name).Revision) {
			names = append(names, object.SpareOf(name))
		}
	}
	_, err = policy.Remove(ctx, names)
	return err
}

// SpareFor reads an object, and returns what its spare should hold.
func SpareFor(ctx context.Context, b backend.Backend, name string) ([]byte, error) {
	data, err := objectio.All(ctx, b, name, maxChecked)
	return withChecksums(data), err
}

// FromSpare returns what is sound of the object that a spare holds.
func FromSpare(spare []byte) []byte {
	data, _ := overlay(nil, spare)
	return data
}

func isBegin(name string) bool { return strings.HasPrefix(name, object.BeginPrefix) }

// Finish gives the log's first marker its spare. That comes after all other cover, so that
// a check notices if parity was turned on and never completed.
func (k *Keeper) Finish(ctx context.Context, rotten map[string]error) error {
	all, err := list(ctx, k.Store, object.BeginPrefix, object.SpareOf(object.BeginPrefix))
	for name := range all {
		if spare := object.SpareOf(name); isBegin(name) && (all[spare].Name == "" || rotten[spare] != nil) {
			err = cmp.Or(err, put(ctx, k.Store, spare, withChecksums(nil)))
		}
	}
	return err
}

// Lost returns the objects of the log and the index that are gone without a word, and whose spares are there.
func (k *Keeper) Lost(ctx context.Context) (names []string, err error) {
	// What is written between the two halves of one listing looks lost, but not twice.
	for round := 0; round == 0 || round == 1 && len(names) > 0; round++ {
		s, err := listSpared(ctx, k.Store)
		if err != nil {
			return nil, err
		}
		names = slices.DeleteFunc(s.lost(), func(name string) bool { return s.forgotten(name) || round > 0 && !slices.Contains(names, name) })
	}
	return names, nil
}

// All returns the names of all parity and of every spare.
func (k *Keeper) All(ctx context.Context) ([]string, error) {
	all, err := list(ctx, k.Store, object.SparePrefix, object.ParityPrefix)
	return slices.Collect(maps.Keys(all)), err
}
