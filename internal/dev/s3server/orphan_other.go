//go:build !linux

package s3server

import "syscall"

// endsWithParent is the default here: only Linux can tie a process to its parent.
func endsWithParent() *syscall.SysProcAttr { return nil }
