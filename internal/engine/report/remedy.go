package report

// Action is a kind of thing that a person can do about an error. Package advice has the words for each.
type Action int

// The actions. A comment names the arguments.
const (
	// The vault and its keys.

	Init Action = iota
	InitUnlessEmptied
	ImportKey
	ImportLostKey
	CopyAgainOrImportKey // cause
	ImportTrueKey
	PruneOldKeys // when
	Rekey
	RemoveStrangeKey
	AcceptRollback
	RepairOrAcceptRollback

	// Damage.

	Verify
	VerifyData
	RecordDamage
	Repair
	RepairHealed
	RepairFromElsewhere
	RepairWithMore
	RepairFromCopy
	RepairSource
	RepairThenPrune
	RepairOrForget // revision
	Recover
	RecoverUnlessOffered

	// Earlier states of a bucket.

	RecoverAsOf         // moment
	AcceptOrRecoverAsOf // moment
	UndoRecovery        // moment
	RestoreOrForget     // moment, revisions
	MakeCurrent
	AcceptDates
	LaterPassphraseOrAccept
	AcceptIfRecovered // the moment before the changes, and that of the recovery
	UseEarlierRevision

	// Doubts about who made something.

	VouchOrForget // revision
	VouchForAll
	VouchOrRepair
	VouchAfterRepair
	LookForUnproven
	AddKeysAndVouch
	SeeKeys

	// Revisions and paths.

	Forget       // revision
	WaitOrForget // revision
	Unpin        // revision
	SeePins
	SeeLog // the start of a list of revisions
	GiveKeepRules
	ReadEarlier        // revision
	ReadEarlierOrVouch // the earlier revision, the one in doubt
	Find               // name
	NearOrFind         // a near path, name

	// Backups.

	AllowEmpty // question
	MountOrAllowEmpty
	NameFolder       // folder
	NameFolderOrHost // folder, host
	BackUpStream

	// Upkeep.

	FreeRoom             // size
	FreeRoomOrDropParity // size
	ClearParityLater
	LockForCompliance

	// Copies.

	RestartCopy
	SendKeys       // source
	SendKeysIfTrue // source
	PruneOldRecord

	// Archives.

	AllowRetrieval
	ComeBack // when
	RetrieveTables
	RetrieveToHeal
	RetrieveAll

	// Restores.

	ExcludeFromArchive
	RenameOrRestoreParent
	Rename
	RestoreElsewhere
	OverwriteOrElsewhere
	Overwrite
	NoOwner

	// Actions is how many there are.
	Actions
)

// Remedy is an action on one vault.
type Remedy struct {
	Action Action
	// Vault is as a person would type it, or "".
	Vault string
	Args  []string
}

// Error is a failure that has a remedy.
type Error struct {
	Err error
	Remedy

	advise func(Remedy) string
}

func (e *Error) Error() string { return e.Err.Error() }
func (e *Error) Unwrap() error { return e.Err }

// Hint is the remedy in the caller's words.
func (e *Error) Hint() string {
	if e.advise == nil {
		return ""
	}
	return e.advise(e.Remedy)
}

// With returns err with a remedy. The error's own text does not change.
func (r *Reporter) With(err error, action Action, args ...string) error {
	return &Error{err, Remedy{action, r.Typed(), args}, r.opt.Advise}
}
