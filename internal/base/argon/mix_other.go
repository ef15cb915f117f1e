//go:build !amd64 || purego

package argon

func mixers() []mixer { return nil }
