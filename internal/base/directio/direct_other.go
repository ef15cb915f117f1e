//go:build !linux

package directio

func bypass(int) (undo func() error) { return nil }

func misaligned(error) bool { return false }
