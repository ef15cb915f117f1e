// Package advice puts the engine's remedies into words. It is what knows the commands, for the program and for the library's hints.
package advice

import (
	"cmp"
	"fmt"
	"strings"

	"github.com/quire-backup/quire/internal/base/shell"
	"github.com/quire-backup/quire/internal/engine/report"
)

// For returns what to tell a person.
func For(r report.Remedy) string {
	pairs := []string{"{vault}", shell.Quote(cmp.Or(r.Vault, "VAULT"))}
	for i, arg := range r.Args {
		pairs = append(pairs, fmt.Sprintf("{%d}", i+1), arg, fmt.Sprintf("{%d:quoted}", i+1), shell.Quote(arg))
	}
	return strings.NewReplacer(pairs...).Replace(words[r.Action])
}

var words = [report.Actions]string{
	report.InitUnlessEmptied:      "if you did not empty the bucket yourself, store nothing in it: its old versions may still have the vault. Otherwise, to start again there, run: quire init {vault}",
	report.Init:                   "is the disk mounted? To start again there, run: quire init {vault}",
	report.ImportKey:              "put back an exported copy with: quire key import {vault}",
	report.ImportLostKey:          "put it back from an exported copy with: quire key import {vault}",
	report.CopyAgainOrImportKey:   "{1}. If the original is gone, put it back from an exported copy with: quire key import {vault}",
	report.ImportTrueKey:          "put back the true key file, from a bucket's earlier versions or with: quire key import {vault}; if you have changed it on purpose, add --accept-rollback once",
	report.PruneOldKeys:           "remove them {1}: quire prune {vault}",
	report.Rekey:                  "run: quire rekey {vault}",
	report.RemoveStrangeKey:       "if one is not yours: quire key remove {vault} NAME",
	report.AcceptRollback:         "if you put back an older copy on purpose, add --accept-rollback once; if not, someone else has changed the storage",
	report.RepairOrAcceptRollback: "quire repair {vault} puts back what has only been lost; if you put back an older copy on purpose, add --accept-rollback once",

	report.Verify:               "see what can be healed with: quire verify {vault}",
	report.VerifyData:           "see all that is affected with: quire verify --data {vault}",
	report.RecordDamage:         "see what is affected with: quire verify --data --record {vault}",
	report.Repair:               "run: quire repair {vault}",
	report.RepairHealed:         "mend the vault itself with: quire repair {vault}",
	report.RepairFromElsewhere:  "heal it from the files or from a copy with: quire repair {vault}",
	report.RepairWithMore:       "try --from with a copy of the vault, or --source with other copies of the files; the next backup stores again what still exists",
	report.RepairFromCopy:       "get them from a copy with: quire repair {vault} --from COPY; or back up again, which uploads only what the packs lack, and then run recover once more",
	report.RepairSource:         "keep the source, which may give back more than the copy. Try to mend it with: quire repair {vault}",
	report.RepairThenPrune:      "first run: quire repair {vault}, and then: quire prune {vault}",
	report.RepairOrForget:       "try to heal it with: quire repair {vault}, and then: quire recover {vault}; or accept its loss with: quire forget {vault} {1}",
	report.Recover:              "run: quire recover {vault}",
	report.RecoverUnlessOffered: "unless a hint with --as-of offers an earlier state of the bucket, run: quire recover {vault}",

	report.RecoverAsOf:             "look at that state with --as-of, and bring it back with: quire recover {vault} --as-of {1}",
	report.AcceptOrRecoverAsOf:     "to take that time as it is, add --accept-rollback; or look at that state with --as-of, and bring it back with: quire recover {vault} --as-of {1}",
	report.UndoRecovery:            "see what is affected with: quire verify {vault}; to undo the recovery: quire recover {vault} --as-of {1} --accept-rollback",
	report.RestoreOrForget:         "restore what you need with --as-of {1}; then run: quire forget {vault} {2}",
	report.MakeCurrent:             "an earlier state can only be read; to make it current, run: quire recover {vault} --as-of TIME",
	report.LaterPassphraseOrAccept: "give the latest passphrase; if someone else has changed the keys, add --accept-rollback, which drops the pins, rewrites and repairs that were made with those",
	report.AcceptIfRecovered:       "if you recovered this very location at {2}, that is the cause, and you can confirm it with: quire recover {vault} --as-of now --accept-rollback; if not, go back with: quire recover {vault} --as-of {1}",
	report.AcceptDates:             "to go by them all the same, add --accept-rollback, and check the result with: quire verify {vault}",
	report.UseEarlierRevision:      "for an earlier revision of your files, give --at",

	report.VouchOrForget:    "if you know it to be yours, run: quire vouch {vault} {1}; if not: quire forget {vault} {1}",
	report.VouchForAll:      "list what is in doubt with: quire vouch {vault}; if it is all yours, add --all",
	report.VouchOrRepair:    "list what is in doubt with: quire vouch {vault}; if it is all yours, add --all; if not, run: quire repair {vault}",
	report.VouchAfterRepair: "once they are repaired from a copy, accept them with: quire vouch {vault}",
	report.LookForUnproven:  "look for one with: quire vouch {vault}",
	report.AddKeysAndVouch:  "add the keys again, and see: quire vouch {vault}",
	report.SeeKeys:          "see which key made each with: quire log {vault}",

	report.Forget:             "run: quire forget {vault} {1}",
	report.WaitOrForget:       "prune again later; if that backup was stopped, run: quire forget {vault} {1}",
	report.Unpin:              "first run: quire unpin {vault} {1}",
	report.SeePins:            "see those that are with: quire pin {vault}",
	report.SeeLog:             "{1}; see them all with: quire log {vault}",
	report.GiveKeepRules:      "for example: --keep-daily 7 --keep-monthly 12",
	report.ReadEarlier:        "the revision before it is --at {1}",
	report.ReadEarlierOrVouch: "the revision before it is --at {1}; if you know it to be yours, run: quire vouch {vault} {2}; if not: quire forget {vault} {2}",
	report.Find:               "search all revisions with: quire find {vault} {1:quoted}",
	report.NearOrFind:         "did you mean {1}? Or search all revisions with: quire find {vault} {2:quoted}",

	report.AllowEmpty:        "{1} If it is meant to be empty, back it up once with --allow-empty",
	report.MountOrAllowEmpty: "mount it; or, to accept what is there, run the backup once with --allow-empty",
	report.NameFolder:        "give this one another name with --as NAME, or carry on the same folder with --as {1:quoted}",
	report.NameFolderOrHost:  "give this one another name with --as NAME, or carry on the same folder with --as {1:quoted}. If this is that machine under a new name, add --host {2:quoted}",
	report.BackUpStream:      "to store what can be read from it, make it the standard input of: quire backup --stdin NAME {vault}",

	report.FreeRoom:             "free {1} and prune again, or forget more revisions",
	report.FreeRoomOrDropParity: "free {1} and prune again; or turn parity off for the prune, with: quire parity {vault} 0",
	report.ClearParityLater:     "with credentials that may delete, and once any lock has run out, run: quire parity {vault} 0",
	report.LockForCompliance:    "add --compliance, or make that the bucket's default",

	report.RestartCopy:    "is the disk mounted? To start the copy again there, add --restart",
	report.SendKeys:       "to give the copy the source's keys: quire key export {1:quoted} | quire key import {vault}",
	report.SendKeysIfTrue: "if the source is as it should be: quire key export {1:quoted} | quire key import {vault}",
	report.PruneOldRecord: "remove it with: quire prune {vault}",

	report.AllowRetrieval: "retrieving costs money; to have it done, add --wait",
	report.ComeBack:       "run the same command again after {1}; restore, copy, verify, prune, repair and recover can also --wait",
	report.RetrieveToHeal: "this retrieves only what the parity needs, and heals the vault: quire repair {vault} --wait",
	report.RetrieveAll:    "retrieve all the contents, which costs money, and then try again within a week: quire verify {vault} --data --wait --tier bulk",
	report.RetrieveTables: "a prune makes the copies from the cache of a machine that has backed up to the vault. Without one, this retrieves those packs once: quire prune {vault} --wait --tier bulk",

	report.ExcludeFromArchive:    "to get what follows it, leave it out with --exclude",
	report.RenameOrRestoreParent: "add --rename, or restore the directory that holds it",
	report.Rename:                "add --rename to restore what has such a name under a near one",
	report.RestoreElsewhere:      "restore it with --to DIR",
	report.OverwriteOrElsewhere:  "restore that directory with --overwrite, or use --to DIR",
	report.Overwrite:             "add --overwrite to replace what differs",
	report.NoOwner:               "they are restored, and belong to you; --no-owner asks for that",
}
