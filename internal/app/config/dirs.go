package main

import (
	"cmp"
	"os"
	"path/filepath"

	"github.com/quire-backup/quire/internal/app/config"
)

func (a *app) loadConfig() (*config.File, error) {
	path := cmp.Or(a.configPath, os.Getenv("QUIRE_CONFIG"))
	if path == "" {
		dir, err := a.configDir()
		if err != nil {
			return nil, err
		}
		path = filepath.Join(dir, "config.toml")
	}
	return config.Load(path)
}
