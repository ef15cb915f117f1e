//go:build !linux

package disk

func bypass(int) (undo func() error) { return nil }

func misaligned(error) bool { return false }
