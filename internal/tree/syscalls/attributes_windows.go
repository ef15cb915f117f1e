package syscalls

import (
	"errors"
	"fmt"

	"golang.org/x/sys/windows"

	"github.com/quire-backup/quire/internal/vault/manifest"
)

// dosAttributes is the extended attribute in which Samba and Wine keep the hidden and system
// bits, so they mean the same after a restore to a file server. Read-only is in the mode.
const (
	dosAttributes = "user.DOSATTRIB"
	keptBits      = windows.FILE_ATTRIBUTE_HIDDEN | windows.FILE_ATTRIBUTE_SYSTEM
)

// Xattrs returns dosAttributes if a bit of it is set. Access lists and alternate data streams are not read.
func (n Node) Xattrs() (all []manifest.Xattr, err error) {
	err = n.with(0, func(_ windows.Handle, info basicInfo) error {
		// The top of a drive has both, and a folder that is restored from it must not vanish.
		if bits := info.attributes & keptBits; bits != 0 && n.name != "." {
			all = []manifest.Xattr{{Name: dosAttributes, Value: fmt.Sprintf("%#x", bits)}}
		}
		return nil
	})
	return all, err
}

// SetXattr fails for all but dosAttributes.
func (n Node) SetXattr(attr manifest.Xattr) error {
	var bits uint32
	if _, err := fmt.Sscanf(attr.Value, "0x%x", &bits); err != nil || attr.Name != dosAttributes {
		return errors.ErrUnsupported
	}
	return n.change(func(old basicInfo) basicInfo {
		return basicInfo{attributes: old.attributes&^keptBits | bits&keptBits | windows.FILE_ATTRIBUTE_NORMAL}
	})
}

// RemoveXattr fails for all but dosAttributes.
func (n Node) RemoveXattr(name string) error {
	return n.SetXattr(manifest.Xattr{Name: name, Value: "0x0"})
}
