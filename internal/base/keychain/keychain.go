// Package keychain reaches the operating system's store of secrets.
package keychain

import (
	"context"
	"errors"
	"os"
	"runtime"
	"time"

	"github.com/zalando/go-keyring"
)

// Keychain is the operating system's store of secrets.
type Keychain interface {
	Get(ctx context.Context, vault string) (string, error)
	Set(ctx context.Context, vault, passphrase string) error
	// Delete is no error for an item that is gone.
	Delete(ctx context.Context, vault string) error
}

// System returns this session's keychain, or nil if it has none or QUIRE_KEYCHAIN is "off".
func System() Keychain {
	// Without an address, the D-Bus library would start a bus of its own.
	noBus := runtime.GOOS != "darwin" && runtime.GOOS != "windows" && os.Getenv("DBUS_SESSION_BUS_ADDRESS") == ""
	if noBus || os.Getenv("QUIRE_KEYCHAIN") == "off" {
		return nil
	}
	return systemKeychain{}
}

const service = "quire"

type systemKeychain struct{}

func (systemKeychain) Get(ctx context.Context, vault string) (string, error) {
	return patiently(ctx, func() (string, error) { return keyring.Get(service, vault) })
}

func (systemKeychain) Set(ctx context.Context, vault, passphrase string) error {
	_, err := patiently(ctx, func() (string, error) { return "", keyring.Set(service, vault, passphrase) })
	return err
}

func (systemKeychain) Delete(ctx context.Context, vault string) error {
	_, err := patiently(ctx, func() (string, error) { return "", keyring.Delete(service, vault) })
	if errors.Is(err, keyring.ErrNotFound) {
		return nil
	}
	return err
}

// patiently gives up on call, which waits for ever on an unlock dialog that nobody sees.
func patiently(ctx context.Context, call func() (string, error)) (string, error) {
	ctx, cancel := context.WithTimeoutCause(ctx, 2*time.Minute, errors.New("it was not unlocked within two minutes"))
	defer cancel()
	var value string
	done := make(chan error, 1)
	go func() {
		var err error
		value, err = call()
		done <- err
	}()
	select {
	case err := <-done:
		return value, err
	case <-ctx.Done():
		return "", context.Cause(ctx)
	}
}
