package syscalls

import (
	"encoding/binary"
	"os"
	"path/filepath"
	"strings"
	"unicode/utf16"

	"golang.org/x/sys/windows"
)

// suitsJunction is true of an absolute path on a drive that is not known to be a file.
func suitsJunction(target string) bool {
	if !filepath.IsAbs(target) || strings.HasPrefix(target, `\\`) || len(target) > 4000 {
		return false
	}
	info, err := os.Stat(target)
	return err != nil || info.IsDir()
}

// junctionData is a REPARSE_DATA_BUFFER for a mount point: a header, then the path that the
// system follows and the one that it shows, each ending in a zero.
func junctionData(target string) []byte {
	followed, shown := utf16.Encode([]rune(`\??\`+target+"\x00")), utf16.Encode([]rune(target+"\x00"))
	first, second := uint16(2*len(followed)), uint16(2*len(shown))
	data := binary.LittleEndian.AppendUint32(nil, windows.IO_REPARSE_TAG_MOUNT_POINT)
	for _, words := range [][]uint16{{8 + first + second, 0, 0, first - 2, first, second - 2}, followed, shown} {
		for _, word := range words {
			data = binary.LittleEndian.AppendUint16(data, word)
		}
	}
	return data
}

func (d Dir) junction(name, target string) error {
	if err := d.Mkdir(name, 0); err != nil {
		return err
	}
	h, err := d.handle(name, windows.GENERIC_WRITE)
	if err == nil {
		var returned uint32
		data := junctionData(filepath.Clean(target))
		err = windows.DeviceIoControl(h, windows.FSCTL_SET_REPARSE_POINT, &data[0], uint32(len(data)), nil, 0, &returned, nil)
		_ = windows.CloseHandle(h)
	}
	if err != nil {
		_ = d.RemoveDir(name) // The first error is the one that matters.
	}
	return err
}
