// Package pty lets a test answer a program at a real pseudo-terminal, on Linux.
package pty
