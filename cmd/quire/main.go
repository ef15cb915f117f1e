// Quire backs up folders to an encrypted vault: a directory, a bucket or a peer's disk.
//
//	quire backup ~/photos /mnt/usb/vault
//	quire restore /mnt/usb/vault photos/kittens --to ~/recovered
//
// Run "quire help" for the commands.
package main

import (
	"context"
	"os"
	"os/signal"
	"os/user"
	"syscall"

	"github.com/quire-backup/quire/internal/app/outcome"
)

func main() {
	findHome()
	os.Exit(newApp(os.Stdin, os.Stdout, os.Stderr).run(interruptible(), os.Args[1:]))
}

// findHome sets HOME where it is missing, as it is for a system service.
func findHome() {
	if _, err := os.UserHomeDir(); err != nil {
		if me, err := user.Current(); err == nil {
			_ = os.Setenv("HOME", me.HomeDir) // Whatever needs it says that it is missing.
		}
	}
}

// interruptible returns a context that the first signal cancels, so that the job can put
// its work away. The second signal ends the process.
func interruptible() context.Context {
	signals := []os.Signal{os.Interrupt, syscall.SIGTERM}
	// Asking for SIGHUP would undo nohup.
	if !signal.Ignored(syscall.SIGHUP) {
		signals = append(signals, syscall.SIGHUP)
	}
	received := make(chan os.Signal, 2)
	signal.Notify(received, signals...)
	// A closed pipe becomes an error, so that the job still cleans up after itself.
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE)
	ctx, cancel := context.WithCancel(context.Background())
	go func() {
		<-received
		cancel()
		<-received
		os.Exit(outcome.Interrupted)
	}()
	return ctx
}
