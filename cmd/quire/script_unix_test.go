//go:build unix

package main

import (
	"path/filepath"
	"testing"
)

func scriptDir(*testing.T) string { return filepath.Join("testdata", "script") }

func standIns() map[string]func() { return map[string]func(){} }
