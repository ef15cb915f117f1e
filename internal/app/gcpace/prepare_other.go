//go:build !linux

package gcpace

func prepare(int) {}
