package v3

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/quire-backup/quire/internal/protocol/v3/client"
	"github.com/quire-backup/quire/internal/protocol/v3/info"
	"github.com/quire-backup/quire/internal/protocol/v3/wire"
)

const meFile = "me.info"

func (cfg BackendConfig) mePath() string {
	if cfg.MeFile != "" {
		return cfg.MeFile
	}
	return filepath.Join(cfg.StateDir, fileNameFor(cfg.User+"@"+strings.ToLower(cfg.Address)), meFile)
}

// fileNameFor is text as a name that people recognise and every file system accepts.
// The digest keeps apart the texts that would otherwise look alike, or differ only in case.
func fileNameFor(text string) string {
	plain := strings.Map(func(r rune) rune {
		if r <= ' ' || r > '~' || strings.ContainsRune(`<>:"/\|?*`, r) {
			return '_'
		}
		return r
	}, text)
	return fmt.Sprintf("%.120s-%.4x", plain, sha256.Sum256([]byte(text)))
}

func connect(ctx context.Context, cfg BackendConfig) (*client.Client, error) {
	path := cfg.mePath()
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return nil, err
	}
	c, err := client.Connect(ctx, client.Config{Address: cfg.Address, User: cfg.User, MePath: path})
	if cfg.MeFile != "" || !errors.Is(err, client.Refusal(wire.NameTaken)) {
		return c, err
	}
	// The name may be this machine's own, from when the server had another address.
	entries, _ := os.ReadDir(cfg.StateDir)
	for _, entry := range entries {
		other := filepath.Join(cfg.StateDir, entry.Name(), meFile)
		if me, err := info.ReadMe(other); err != nil || me.User != cfg.User {
			continue
		}
		if c, err := client.Connect(ctx, client.Config{Address: cfg.Address, User: cfg.User, MePath: other}); err == nil {
			// A copy here would only save the search, and would outlive a reissued key.
			return c, nil
		}
	}
	return nil, err
}
