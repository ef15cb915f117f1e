// Package sync is Quire as a library: it backs folders up to a vault and gets them back.
//
// [Create], [Open] and [OpenOrCreate] give a [Vault] on any backend. [Vault.Backup] commits
// a revision of a folder, [Vault.Restore] writes one out, and a [View] reads single files.
// [Vault.Forget] and [Vault.Prune] bound the history; [Vault.Verify], [Vault.Repair] and
// [Vault.Recover] find and heal damage; [Copy] replicates a vault without its passphrase.
//
// A job goes on past trouble with single files. It names each to [Options.Problem], and
// then returns its result together with [ErrIncomplete] or [ErrDamaged]. An error may have
// a method Hint() string, which says what a person can do about it.
//
// A path in a vault is the folder's name and what follows it, as in photos/kittens, or the
// absolute path that the file had. A moment is a revision's id or a unique prefix of one,
// latest (which "" also means), latest~N, a date or time, or an age such as 3d.
//
// No job takes a lock. Any number of machines may run any of them on one vault at once.
package sync
