// Package mount shows a vault as a read-only file system, through FUSE:
//
//	latest/FOLDER/...
//	revisions/2026-03-01_14.05.09_23901fa1/FOLDER/...
//
// It shows the revisions that the vault had when it was mounted. Nothing in them can
// change, so the kernel may cache all of it.
package mount

// Options says whom a mount tells what. Both are required.
type Options struct {
	// Ready is called once the directory can be used.
	Ready func()
	// Problem is told why a call has failed with EIO. Calls may overlap.
	Problem func(path string, err error)
}
