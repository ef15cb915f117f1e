package priority

import (
	"unsafe"

	"golang.org/x/sys/windows"
)

// lower does not use the background mode, which would also cut the process's memory to 32 MiB.
func lower() {
	_ = windows.SetPriorityClass(windows.CurrentProcess(), windows.BELOW_NORMAL_PRIORITY_CLASS)
	low := uint32(1)
	_ = windows.NtSetInformationProcess(windows.CurrentProcess(), windows.ProcessIoPriority, unsafe.Pointer(&low), uint32(unsafe.Sizeof(low)))
}

func confine(int) {}
