package identity

import (
	"context"
	"crypto/rand"
	"errors"
	"os"
	"strings"

	"github.com/quire-backup/quire/internal/base/hint"
	"github.com/quire-backup/quire/internal/base/keychain"
)

// Source is somewhere that a secret tied to this machine may come from.
type Source struct {
	// Name is stored with the file, and appears in messages.
	Name string
	// Secret is empty if this machine has none there. A source that keeps one for each
	// file does so under item, and makes it if create is true.
	Secret func(item string, create bool) (string, error)
}

const keyVariable = "QUIRE_MACHINE_KEY"

// MachineSources lists this machine's sources, best first. The variable, if set, is the only one.
func MachineSources() []Source {
	if key := strings.TrimSpace(os.Getenv(keyVariable)); key != "" {
		return []Source{{keyVariable, func(string, bool) (string, error) { return key, nil }}}
	}
	return []Source{
		KeychainSource(keychain.System()),
		{"the machine id", func(string, bool) (string, error) { return usableMachineID(machineID()), nil }},
	}
}

const keychainName = "the keychain"

// KeychainSource keeps a random secret in keychain, which is nil where there is none.
func KeychainSource(store keychain.Keychain) Source {
	return Source{keychainName, func(item string, create bool) (string, error) {
		if store == nil {
			return "", nil
		}
		if create {
			if err := store.Set(context.Background(), item, rand.Text()+rand.Text()); err != nil {
				return "", err
			}
		}
		return store.Get(context.Background(), item)
	}}
}

// usableMachineID refuses the placeholders that system images ship with.
func usableMachineID(id string) string {
	id = strings.ToLower(strings.TrimSpace(id))
	if len(id) < 32 || strings.Trim(id, "0-") == "" || strings.Trim(id, "f-") == "" {
		return ""
	}
	return id
}

func errNoSecret() error {
	return hint.With(errors.New("this machine has no keychain and no machine id to seal its peer identity under"),
		"set %s to a long random secret, and keep it set", keyVariable)
}
