package secret

import (
	"context"
	"errors"
	"os"
	"regexp"
	"strings"
	"testing"
)

// memoryKeychain stands in for the system's, which tests must not touch.
type memoryKeychain struct {
	items map[string]string
	err   error
}

func (k *memoryKeychain) Get(_ context.Context, vault string) (string, error) {
	return k.items[vault], k.err
}

func (k *memoryKeychain) Set(_ context.Context, vault, passphrase string) error {
	if k.err == nil {
		k.items[vault] = passphrase
	}
	return k.err
}

func (k *memoryKeychain) Delete(_ context.Context, vault string) error {
	if k.err == nil {
		delete(k.items, vault)
	}
	return k.err
}

func saved(t *testing.T, keychainErr error) (Store, *memoryKeychain) {
	t.Helper()
	keychain := &memoryKeychain{map[string]string{}, keychainErr}
	store := Store{t.TempDir(), keychain}
	if inKeychain, err := store.Save(t.Context(), "v", "first secret", true); err != nil || inKeychain != (keychainErr == nil) {
		t.Fatalf("Save = %v, %v", inKeychain, err)
	}
	return store, keychain
}

func TestAPassphraseIsSavedUpdatedAndRemoved(t *testing.T) {
	for _, keychainErr := range []error{nil, errors.New("no service")} {
		store, keychain := saved(t, keychainErr)
		if err := store.Update(t.Context(), "v", "second secret"); err != nil {
			t.Fatal(err)
		}
		if got, err := store.Load(t.Context(), "v"); got != "second secret" || err != nil {
			t.Errorf("Load = %q, %v", got, err)
		}
		if file, _ := os.ReadFile(store.Path("v")); strings.Contains(string(file), "secret") != (keychainErr != nil) {
			t.Errorf("with keychain error %v, the file holds %s", keychainErr, file)
		}
		if err := store.Remove(t.Context(), "v"); err != nil || len(keychain.items) > 0 {
			t.Errorf("Remove: %v, leaving %v", err, keychain.items)
		}
		if err := store.Update(t.Context(), "v", "third secret"); !errors.Is(err, ErrNotSaved) {
			t.Errorf("Update after Remove: %v", err)
		}
	}
}

func TestALockedKeychainNeverSpillsIntoAFile(t *testing.T) {
	store, keychain := saved(t, nil)
	keychain.err = errors.New("locked")
	if err := store.Update(t.Context(), "v", "second secret"); !errors.Is(err, keychain.err) {
		t.Errorf("Update: %v", err)
	}
	if inKeychain, err := store.InKeychain("v"); !inKeychain || err != nil {
		t.Errorf("InKeychain = %v, %v", inKeychain, err)
	}
	store.Keychain = nil
	if _, err := store.Load(t.Context(), "v"); !errors.Is(err, errNoKeychain) {
		t.Errorf("Load: %v", err)
	}
}

func TestMovingToAFileEmptiesTheKeychain(t *testing.T) {
	store, keychain := saved(t, nil)
	if inKeychain, err := store.Save(t.Context(), "v", "first secret", false); inKeychain || err != nil || len(keychain.items) > 0 {
		t.Errorf("Save = %v, %v, leaving %v", inKeychain, err, keychain.items)
	}
}

func TestFromText(t *testing.T) {
	if got, err := FromText("\n two words \r\n \t\n\n", "it"); got != " two words " || err != nil {
		t.Errorf("got %q, %v", got, err)
	}
	for text, want := range map[string]string{" \n": "it is empty", "a\nb": "it has more than one line", "caf\xe9": "it is not UTF-8"} {
		if _, err := FromText(text, "it"); err == nil || err.Error() != want {
			t.Errorf("FromText(%q): %v", text, err)
		}
	}
}

func TestGenerate(t *testing.T) {
	if first := Generate(); !regexp.MustCompile(`^\w{4}(-\w{4}){5}$`).MatchString(first) || first == Generate() {
		t.Error(first)
	}
}
