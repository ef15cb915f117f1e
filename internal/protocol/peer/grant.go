package peer

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"

	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/protocol/peer/identity"
)

// Move is a vault that changes hands.
type Move struct {
	From string `json:"from"`
	To   string `json:"to"`
}

// Grant gives the vaults of the client old, in every directory that this machine hosts, to
// the trusted client heir. Each is an id or a fingerprint. If heir is an id that has not
// connected yet, the grant waits until a key that is trusted today shows that id.
func Grant(store *identity.Store, old, heir string) (moves []Move, waits bool, err error) {
	err = store.Update(func(state *identity.State) error {
		from, err := ownerOf(state, old)
		if err != nil {
			return err
		}
		to, err := state.Find(heir)
		if err != nil {
			if waits = await(state, from, heir); waits {
				return nil
			}
			return hint.With(err, "trust it first: quire peer trust FINGERPRINT")
		}
		if to.Revoked {
			return hint.With(fmt.Errorf("%s has been revoked", heir), "trust it first: quire peer trust %s", to.Fingerprint)
		}
		moves, err = handOver(state, from, to.ID, to.Fingerprint)
		return err
	})
	return moves, waits, err
}

// ownerOf returns the key part of the directories of a client, who need not be on the trust list.
func ownerOf(state *identity.State, who string) (string, error) {
	var f identity.Fingerprint
	wanted, isID := identity.ParseID(who)
	if p, err := state.Find(who); err == nil {
		wanted = keyPart(p.Fingerprint)
	} else if f.UnmarshalText([]byte(who)) == nil {
		wanted = keyPart(f)
	} else if !isID {
		return "", err
	}
	owners := map[string]bool{}
	for root := range state.Hosted {
		dirs, _ := findDirs(root, wanted) // a disk that is away has nothing to give now
		for _, dir := range dirs {
			owners[dir[len(dir)-len(keyPart(f)):]] = true
		}
	}
	switch len(owners) {
	case 0:
		return "", hint.With(fmt.Errorf("%s has no vaults in any directory that this machine hosts", who), "is the disk mounted? See: quire peer list")
	case 1:
		return slices.Collect(maps.Keys(owners))[0], nil
	}
	return "", hint.With(fmt.Errorf("several keys have stored vaults as %s", who), "name the old client by its fingerprint")
}

func await(state *identity.State, from, heir string) bool {
	id, ok := identity.ParseID(heir)
	grant := identity.Grant{Old: from, NewID: id}
	for _, p := range state.Peers {
		if p.ID == "" && !p.Revoked {
			grant.Candidates = append(grant.Candidates, p.Fingerprint)
		}
	}
	if !ok || grant.Candidates == nil {
		return false
	}
	state.Grants = append(withoutGrant(state.Grants, from), grant)
	return true
}

func withoutGrant(grants []identity.Grant, from string) []identity.Grant {
	return slices.DeleteFunc(slices.Clone(grants), func(g identity.Grant) bool { return g.Old == from })
}

// claimGrants carries out the grants that wait for client, and returns the state after that.
func claimGrants(store *identity.Store, client identity.Public) (*identity.State, error) {
	waiting := func(g identity.Grant) bool {
		return g.NewID == client.ID && slices.Contains(g.Candidates, client.Fingerprint)
	}
	state, err := store.Load()
	if err != nil || !slices.ContainsFunc(state.Grants, waiting) {
		return state, err
	}
	err = store.Update(func(current *identity.State) error {
		state = current
		for _, g := range slices.Clone(state.Grants) {
			if waiting(g) {
				if _, err := handOver(state, g.Old, client.ID, client.Fingerprint); err != nil {
					return err
				}
			}
		}
		return nil
	})
	return state, err
}

// handOver moves nothing unless every vault's name is free. If it is cut short, each vault
// is whole with one owner or the other, and running it again moves the rest.
func handOver(state *identity.State, from, id string, to identity.Fingerprint) ([]Move, error) {
	if from == keyPart(to) {
		return nil, errors.New("the old client and the new one are the same")
	}
	var moves []Move
	var emptied []string
	for _, root := range slices.Sorted(maps.Keys(state.Hosted)) {
		dirs, _ := findDirs(root, from) // as in ownerOf
		for _, dir := range dirs {
			target, err := clientDir(root, id, to)
			if err != nil {
				return nil, err
			}
			planned, err := planMoves(dir, target)
			if err != nil {
				return nil, err
			}
			moves, emptied = append(moves, planned...), append(emptied, dir)
		}
	}
	for _, move := range moves {
		if err := os.MkdirAll(filepath.Dir(move.To), 0o700); err != nil {
			return nil, err
		}
		if err := identity.Rename(move.From, move.To); err != nil {
			return nil, err
		}
	}
	for _, dir := range emptied {
		_ = os.Remove(dir) // it stays if the old client has just written to it
	}
	state.Grants = withoutGrant(state.Grants, from)
	state.Moves++
	return moves, nil
}

func planMoves(dir, target string) ([]Move, error) {
	vaults, err := os.ReadDir(dir)
	if err != nil {
		return nil, err
	}
	var moves []Move
	for _, vault := range vaults {
		move := Move{filepath.Join(dir, vault.Name()), filepath.Join(target, vault.Name())}
		if _, err := os.Lstat(move.To); err == nil {
			return nil, hint.With(fmt.Errorf("both clients have a vault named %s, so nothing was moved", vault.Name()),
				"give %s another name, and grant again", move.To)
		} else if !errors.Is(err, fs.ErrNotExist) {
			return nil, err
		}
		moves = append(moves, move)
	}
	return moves, nil
}
