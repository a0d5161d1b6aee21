package guest

import (
	"bufio"
	"io"
	"os"
	"slices"
	"testing"

	"github.com/cardd/cardd/tests/internal/rig"
)

// Kernel is what another program, such as libvirt, needs to boot a guest.
type Kernel struct{ Image, Initramfs, CommandLine string }

// KernelFor returns what Start would boot.
func KernelFor(t testing.TB, o Options) Kernel {
	t.Helper()
	args := arguments(t, o)
	value := func(option string) string { return args[slices.Index(args, option)+1] }
	return Kernel{value("-kernel"), value("-initrd"), value("-append")}
}

// OnConsole is a guest that another program runs, with its first serial port on console.
// Stop kills host, which must take the guest with it.
func OnConsole(t testing.TB, console io.ReadWriter, host *rig.Process) *VM {
	t.Helper()
	process, err := os.FindProcess(host.Pid())
	rig.Must(t, err)
	ended := make(chan struct{})
	close(ended) // host's owner waits for it
	return &VM{t: t, process: process, input: console, console: bufio.NewScanner(console), ended: ended}
}
