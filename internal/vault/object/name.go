package object

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"
)

// The names and prefixes of a vault. OwnPrefix starts all but the key file's and those of a files vault's contents.
const (
	KeyFileName   = ".MASTER_KEY"
	OwnPrefix     = ".quire/"
	ReserveName   = OwnPrefix + "reserve"
	KeysPrefix    = OwnPrefix + "keys/"
	LogPrefix     = OwnPrefix + "log/"
	IndexPrefix   = OwnPrefix + "index/"
	ContentPrefix = OwnPrefix + "packs/"
	ParityPrefix  = OwnPrefix + "parity/"
	TablePrefix   = OwnPrefix + "tables/"
	ReportPrefix  = OwnPrefix + "reports/"
	SparePrefix   = OwnPrefix + "spare/"
)

// The prefixes of the kinds in the log.
const (
	BeginPrefix        = LogPrefix + "begin-"
	RevisionPrefix     = LogPrefix + "r-"
	PinPrefix          = LogPrefix + "pin-"
	UnpinPrefix        = LogPrefix + "unpin-"
	RollPrefix         = LogPrefix + "roll-"
	SignedPrefix       = LogPrefix + "signed-"
	RecoveryPrefix     = LogPrefix + "recovered-"
	ReplacementPrefix  = LogPrefix + "replace-"
	DamagePrefix       = LogPrefix + "damage-"
	LeasePrefix        = LogPrefix + "lease-"
	ClockPrefix        = LogPrefix + "clock-"
	CondemnationPrefix = LogPrefix + "condemn-"
)

// A revision's markers are its name, one of the first two, and a MAC. A wait is its condemnation's name and the third.
const ConfirmationSuffix, ForgettingSuffix, WaitSuffix = ".ok-", ".gone-", ".wait"

// RevisionName is all that names a revision. Its ID alone is for people to type: two revisions can share one.
type RevisionName struct {
	// Folder and Origin are tags.
	Folder, Origin string
	Sequence       uint64
	ID             string
}

// Name is that of the revision's object.
func (r RevisionName) Name() string {
	return fmt.Sprintf("%s%s-%s-%010d-%s", RevisionPrefix, r.Folder, r.Origin, r.Sequence, r.ID)
}

// Whole is the name as a person types it, where the id is not enough.
func (r RevisionName) Whole() string { return strings.TrimPrefix(r.Name(), LogPrefix) }

// IsRevisionID reports whether text has the form of a revision's whole id.
func IsRevisionID(text string) bool { return isHex(text, 16) }

// Name is what a name says. None of it is authenticated.
type Name struct {
	Kind Kind
	// Text is the name. For a spare it is the original's, as are all other fields.
	Text    string
	IsSpare bool
	// Revision is the one that the object is or marks. A pin and an unpin have only its ID.
	Revision RevisionName
	// ID is a pin's or a lease's own, or the series of a report.
	ID string
	// Number is the serial of a key record or a roll, the end of a pin, or when a report was written.
	Number uint64
	// Word is the reason for a pin, the kind of a roll, or the last part of a lease's name.
	Word string
}

// SpareOf returns the name of an object's spare, or the prefix of the spares under a prefix.
func SpareOf(name string) string { return SparePrefix + strings.TrimPrefix(name, OwnPrefix) }

// Original is the reverse of SpareOf. Any other name it returns as it is.
func Original(name string) string {
	if rest, isSpare := strings.CutPrefix(name, SparePrefix); isSpare {
		return OwnPrefix + rest
	}
	return name
}

// KindOf is the kind of the named object itself, and so Foreign for a spare.
func KindOf(name string) Kind {
	if n := Parse(name); !n.IsSpare {
		return n.Kind
	}
	return Foreign
}

// IsOurs reports whether Quire, in this version or a later one, could have written an object of this name.
func IsOurs(name string) bool { return Parse(name).Kind != Foreign }

var (
	keyRecord = regexp.MustCompile(`^([0-9]+)-[0-9a-f]{32}$`)
	runReport = regexp.MustCompile(`^([0-9a-f]{24})/([0-9]{1,15})-[0-9a-f]{16}$`)
	spread    = regexp.MustCompile(`^([a-z]+)/[0-9a-f]{2}/[0-9a-f]{32}(\.[0-9]{1,2})?$`)
)

// Parse reads any name.
func Parse(name string) Name {
	n := Name{Text: Original(name)}
	n.IsSpare = n.Text != name
	rest, own := strings.CutPrefix(n.Text, OwnPrefix)
	switch {
	case !own && isFile(name):
		n.Kind = File
	case name == KeyFileName:
		n.Kind = KeyFile
	case !own || strings.HasPrefix(n.Text, SparePrefix):
	case n.Text == ReserveName:
		n.Kind = Reserve
	case strings.HasPrefix(n.Text, LogPrefix):
		n.parseLog(n.Text[len(LogPrefix):])
	case strings.HasPrefix(n.Text, ReportPrefix):
		if parts := runReport.FindStringSubmatch(n.Text[len(ReportPrefix):]); parts != nil {
			n.Kind, n.ID, n.Number = Report, parts[1], number(parts[2])
		}
	case strings.HasPrefix(n.Text, KeysPrefix):
		if parts := keyRecord.FindStringSubmatch(n.Text[len(KeysPrefix):]); parts != nil {
			if serial, err := strconv.ParseUint(parts[1], 10, 52); err == nil {
				n.Kind, n.Number = KeyRecord, serial
			}
		}
	default:
		n.Kind = spreadKind(spread.FindStringSubmatch(rest))
	}
	return n
}

func spreadKind(parts []string) Kind {
	switch {
	case parts == nil:
	case parts[1] == "parity" && parts[2] != "":
		return ParityRows
	case parts[2] != "":
	case parts[1] == "parity":
		return ParityHeader
	case parts[1] == "index":
		return IndexPack
	case parts[1] == "packs":
		return ContentPack
	case parts[1] == "tables":
		return Table
	default:
		return LaterData
	}
	return Foreign
}

// TableOf returns the name of the copy of a content pack's table.
func TableOf(pack string) string { return TablePrefix + strings.TrimPrefix(pack, ContentPrefix) }

// PackOf is the reverse of TableOf.
func PackOf(table string) string { return ContentPrefix + strings.TrimPrefix(table, TablePrefix) }

// HeaderOf returns the name of the header that a part of a parity group is or belongs to.
func HeaderOf(name string) string {
	if dot := strings.LastIndexByte(name, '.'); dot > strings.LastIndexByte(name, '/') {
		return name[:dot]
	}
	return name
}

var (
	pin      = regexp.MustCompile(`^([0-9a-f]{16})-([0-9a-f]{16})(?:-([a-z]+)-([0-9]{1,12}))?-[0-9a-f]{24}$`)
	lease    = regexp.MustCompile(`^([0-9a-f]{16})-([0-9]+|end)$`)
	roll     = regexp.MustCompile(`^([0-9]{1,16})-([a-z]+)-[0-9a-f]{16}$`)
	recovery = regexp.MustCompile(`^[0-9a-f]{16}-[0-9a-f]{24}-[0-9a-f]{24}$`)
	laterLog = regexp.MustCompile(`^[a-z]+(-[0-9a-z]+)*-[0-9a-f]{16,}$`)
)

func (n *Name) parseLog(name string) {
	word, rest, _ := strings.Cut(name, "-")
	is := func(kind Kind, fits bool) bool {
		if fits {
			n.Kind = kind
		}
		return fits
	}
	switch word {
	case "r":
		n.Kind, n.Revision = parseRevision(rest)
	case "pin", "unpin":
		if p := pin.FindStringSubmatch(rest); is(Pin, p != nil) {
			n.Revision.ID, n.ID, n.Word, n.Number = p[1], p[2], p[3], number(p[4])
			is(Unpin, word == "unpin")
		}
	case "lease":
		if p := lease.FindStringSubmatch(rest); is(Lease, p != nil) {
			n.ID, n.Word = p[1], p[2]
		}
	case "begin":
		is(Begin, isHex(rest, 24))
	case "clock":
		is(Clock, isHex(rest, 16))
	case "damage":
		is(Damage, isHex(rest, 16))
	case "replace":
		is(Replacement, isHex(rest, 16))
	case "condemn":
		_ = is(Condemnation, isHex(rest, 16)) || is(Wait, isHex(strings.TrimSuffix(rest, WaitSuffix), 16))
	default:
		// The first format passed over these as a later version's, whatever their form.
		if p := roll.FindStringSubmatch(rest); is(Roll, word == "roll" && p != nil) {
			n.Number, n.Word = number(p[1]), p[2]
			return
		}
		_ = is(Signed, word == "signed" && isHex(rest, 24)) || is(RecoveryDate, word == "recovered" && isHex(rest, 16)) ||
			is(Recovery, word == "recovered" && recovery.MatchString(rest)) || is(LaterLog, laterLog.MatchString(name))
	}
}

// parseRevision reads the name of a revision or of its marker. Most names in a log are those, and a pattern takes ten times as long.
func parseRevision(text string) (Kind, RevisionName) {
	var r RevisionName
	r.Folder, text, _ = strings.Cut(text, "-")
	r.Origin, text, _ = strings.Cut(text, "-")
	digits, text, _ := strings.Cut(text, "-")
	r.ID, text = text[:min(len(text), 16)], text[min(len(text), 16):]
	sequence, err := strconv.ParseUint(digits, 10, 64)
	r.Sequence = sequence
	marks := func(suffix string) bool { return strings.HasPrefix(text, suffix) && isHex(text[len(suffix):], 24) }
	switch {
	case err != nil, len(digits) < 10, len(digits) > 18, len(digits) > 10 && digits[0] == '0':
	case !isHex(r.Folder, 24), !isHex(r.Origin, 24), !IsRevisionID(r.ID):
	case text == "":
		return Revision, r
	case marks(ConfirmationSuffix):
		return Confirmation, r
	case marks(ForgettingSuffix):
		return Forgetting, r
	}
	return Foreign, RevisionName{}
}

// number is for digits that a pattern has bounded. With none it is 0.
func number(digits string) uint64 {
	n, _ := strconv.ParseUint(digits, 10, 64)
	return n
}

func isHex(text string, digits int) bool {
	return len(text) == digits && strings.Trim(text, "0123456789abcdef") == ""
}

// isFile reports whether name has the form of an object of the files layout.
func isFile(name string) bool {
	// Each element is followed by one character: a slash, or the dot before the salt.
	const element, salt = 24 + 1, 12
	elements := len(name) - salt
	if elements < element || elements%element != 0 {
		return false
	}
	for i, c := range []byte(name) {
		want := c == '-' || c == '_' || '0' <= c && c <= '9' || 'a' <= c|0x20 && c|0x20 <= 'z'
		if i+1 == elements {
			want = c == '.'
		} else if (i+1)%element == 0 {
			want = c == '/'
		}
		if !want {
			return false
		}
	}
	return true
}
