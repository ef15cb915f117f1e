// Package base has small things that know nothing of backups: text as people type it, errors with
// hints, buffers, maps on disk.
//
// Its packages may import only each other.
package base
