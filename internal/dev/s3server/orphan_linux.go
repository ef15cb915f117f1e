package s3server

import "syscall"

// endsWithParent keeps a test that times out from leaving its server running.
func endsWithParent() *syscall.SysProcAttr { return &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL} }
