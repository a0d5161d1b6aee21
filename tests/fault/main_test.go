// Package fault runs real clusters under faults, and checks what initiators saw.
package fault

import (
	"errors"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"syscall"
	"testing"
	"time"

	"github.com/cardd/cardd/internal/testkit/testenv"
)

var (
	seed     = flag.Uint64("seed", 1, "decides the faults and the commands, though not their timing")
	faults   = flag.Int("faults", 0, "how many faults to inject; by default each kind once")
	only     = flag.String("only", "", "inject only the faults with this in their name")
	clusters = flag.Int("clusters", 3, "how many clusters share the faults")
	duration = flag.Duration("duration", 15*time.Second, "how long the mixed load runs")
)

// confinedName is the program name of the copy of the tests that has its own namespaces.
const confinedName = "fault.test (confined)"

// unconfined is why the tests have no network of their own, if they have none.
var unconfined error

// TestMain runs the tests again in new network and mount namespaces, so that no
// bridge or firewall rule touches the host or outlives the run.
func TestMain(m *testing.M) {
	if os.Args[0] != confinedName {
		runtime.LockOSThread() // the copy dies with this thread
		confined := confinedCopy()
		if unconfined = confined.Start(); unconfined == nil {
			_ = confined.Wait() // the exit code tells
			os.Exit(confined.ProcessState.ExitCode())
		}
	} else {
		unconfined = errors.Join(syscall.Mount("tmpfs", "/run", "tmpfs", 0, ""), exec.Command("ip", "link", "set", "lo", "up").Run())
	}
	m.Run()
}

func confinedCopy() *exec.Cmd {
	// The copy builds cardd, and cannot download its modules.
	if output, err := exec.Command("go", "list", "-C", testenv.Root(), "-deps", "./cmd/cardd").CombinedOutput(); err != nil {
		fmt.Fprintf(os.Stderr, "go list: %v\n%s", err, output)
	}
	// The tests mostly wait for leases, so more of them than there are cores can run.
	command := exec.Command("/proc/self/exe", append([]string{"-test.parallel=7"}, os.Args[1:]...)...)
	command.Args[0] = confinedName
	command.Stdout, command.Stderr = os.Stdout, os.Stderr
	command.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWNET, Unshareflags: syscall.CLONE_NEWNS, Pdeathsig: syscall.SIGKILL}
	if os.Getuid() != 0 {
		command.SysProcAttr.Cloneflags |= syscall.CLONE_NEWUSER
		command.SysProcAttr.UidMappings = []syscall.SysProcIDMap{{HostID: os.Getuid(), Size: 1}}
		command.SysProcAttr.GidMappings = []syscall.SysProcIDMap{{HostID: os.Getgid(), Size: 1}}
	}
	return command
}
