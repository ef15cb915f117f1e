package syscalls

import (
	"errors"
	"fmt"
	"regexp"
	"strings"
	"unicode/utf8"
)

var windowsDevice = regexp.MustCompile(`(?i)^(CON|PRN|AUX|NUL|CONIN\$|CONOUT\$|(COM|LPT)[1-9¹²³]) *(\.|$)`)

// checkWindowsName refuses names that Windows would reject, change, or take for a device or
// a stream. It is built everywhere so that it is tested everywhere.
func checkWindowsName(name string) error {
	if i := strings.IndexFunc(name, func(r rune) bool { return r < ' ' || strings.ContainsRune(`<>:"\|?*`, r) }); i >= 0 {
		return fmt.Errorf("a name on Windows cannot contain %q", name[i])
	}
	switch {
	case !utf8.ValidString(name):
		return errors.New("a name on Windows must be valid Unicode")
	case strings.HasSuffix(name, ".") || strings.HasSuffix(name, " "):
		return errors.New("a name on Windows cannot end in a dot or a space")
	case windowsDevice.MatchString(name):
		return errors.New("on Windows this name is reserved for a device")
	}
	return nil
}
