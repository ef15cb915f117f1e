//go:build !linux

package directio

func canBypass(int) bool { return false }

func nextData(_ int, offset int64) int64 { return offset }

func bypass(int) (undo func() error) { return nil }

func misaligned(error) bool { return false }
