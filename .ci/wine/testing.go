package testing

import "internal/syscall/windows"

// This file is laid over the standard package in tests that run under Wine 8. That lacks the
// newer way to delete a file, and says so in a way that os.RemoveAll does not expect.
func init() { windows.TestDeleteatFallback = true }
