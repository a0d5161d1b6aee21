// Package guest runs a shell script in an emulated Debian machine that has the
// real Linux initiator: open-iscsi, multipath-tools, sg3-utils and e2fsprogs.
// It needs neither KVM nor root.
//
// In the guest, 127.0.0.1 is this machine's loopback address, so the portals
// that a target advertises work unchanged. The guest has no other route.
package guest

import (
	"bufio"
	_ "embed"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/cardd/cardd/internal/testenv"
)

// Initiator is the guest's iSCSI name, unless ExtraFiles replaces
// /etc/iscsi/initiatorname.iscsi.
const Initiator = "iqn.2026-01.test.cardd:guest"

const (
	qemu       = "qemu-system-x86_64"
	exitPrefix = "guest script exited with "
	// lifetime is long, so that only a hang reaches it on a busy machine.
	lifetime = 8 * time.Minute
)

var (
	//go:embed init.sh
	initScript string
	//go:embed functions.sh
	functions string
)

var terminalCodes = regexp.MustCompile(`\r|\x1b\[[0-9;]*m`)

// Options describe one run.
type Options struct {
	// Script runs under `sh -e`, with the functions of functions.sh.
	Script string
	// ExtraFiles maps absolute paths in the guest to their contents.
	ExtraFiles map[string]string
	// Drive is a raw disk that QEMU itself opens, such as an iscsi:// URL. The
	// guest sees it as /dev/vda.
	Drive string
	// Boot makes Drive, which holds the contents of RootImage, the root file
	// system. The kernel still comes from outside.
	Boot bool
	// Snapshot opens Drive read-only, and discards what the guest writes.
	Snapshot bool
}

// VM is a running guest. Its methods belong to the test's goroutine.
type VM struct {
	t     testing.TB
	input io.Writer

	mu      sync.Mutex
	changed *sync.Cond
	lines   []string
	seen    int // lines that WaitFor has passed
	ended   bool
	result  error
}

// Start boots a guest, which is stopped when the test ends. The first call on a
// machine downloads its packages.
func Start(t testing.TB, o Options) *VM {
	t.Helper()
	testenv.Need(t, qemu)
	cmd := exec.Command(qemu, arguments(t, o)...)
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	vm := &VM{t: t}
	vm.changed = sync.NewCond(&vm.mu)
	started := make(chan error)
	go vm.run(cmd, started)
	if err := <-started; err != nil {
		t.Fatalf("start QEMU: %v", err)
	}
	t.Cleanup(func() {
		_ = cmd.Process.Kill()
		_ = vm.Wait()
		if t.Failed() {
			t.Logf("the guest's console:\n%s", vm.Output())
		}
	})
	return vm
}

func arguments(t testing.TB, o Options) []string {
	t.Helper()
	dir := cachedSystem(t)
	files := tree{
		"init":               {mode: 0o755, data: []byte(initScript)},
		"run.d/functions.sh": {mode: 0o644, data: []byte(functions)},
		"run.d/script.sh":    {mode: 0o644, data: []byte(o.Script + "\n")},
		"run.d/files/etc/iscsi/initiatorname.iscsi": {mode: 0o644, data: []byte("InitiatorName=" + Initiator + "\n")},
	}
	for path, content := range o.ExtraFiles {
		files["run.d/files/"+canonical(path)] = file{mode: 0o755, data: []byte(content)}
	}
	base, err := os.ReadFile(filepath.Join(dir, initramfsFile))
	if err != nil {
		t.Fatal(err)
	}
	initramfs := filepath.Join(t.TempDir(), initramfsFile)
	if err := os.WriteFile(initramfs, files.appendCPIO(base), 0o600); err != nil {
		t.Fatal(err)
	}
	kernelLine := "console=ttyS0 loglevel=1 panic=-1 mitigations=off no_timer_check cryptomgr.notests"
	if o.Boot {
		kernelLine += " ROOT_DRIVE=/dev/vda"
	}
	args := []string{
		"-accel", "tcg", "-cpu", "max", "-m", "512", "-nodefaults", "-display", "none", "-no-reboot", "-serial", "stdio",
		"-kernel", filepath.Join(dir, kernelFile), "-initrd", initramfs, "-append", kernelLine,
		"-netdev", "user,id=net,ipv6=off,net=127.0.0.0/24,host=127.0.0.1", "-device", "virtio-net-pci,netdev=net,romfile=",
		"-device", "virtio-rng-pci",
	}
	if o.Drive != "" {
		drive := "if=virtio,format=raw,discard=unmap,file=" + strings.ReplaceAll(o.Drive, ",", ",,")
		if o.Snapshot {
			drive += ",snapshot=on"
		}
		args = append(args, "-drive", drive)
	}
	return args
}

// run starts QEMU and records its console until the script ends.
func (vm *VM) run(cmd *exec.Cmd, started chan<- error) {
	// Pdeathsig fires when the thread that started the process ends.
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	input, inputErr := cmd.StdinPipe()
	console, consoleErr := cmd.StdoutPipe()
	cmd.Stderr, vm.input = cmd.Stdout, input
	err := errors.Join(inputErr, consoleErr)
	if err == nil {
		err = cmd.Start()
	}
	if started <- err; err != nil {
		return
	}
	limit := time.AfterFunc(lifetime, func() { _ = cmd.Process.Kill() })
	result := errors.New("the guest stopped before its script ended")
	for lines := bufio.NewScanner(console); lines.Scan(); {
		line := terminalCodes.ReplaceAllString(lines.Text(), "")
		if _, status, exited := strings.Cut(line, exitPrefix); exited {
			if result = nil; status != "0" {
				result = errors.New(exitPrefix + status)
			}
			break
		}
		vm.update(func() { vm.lines = append(vm.lines, line) })
	}
	if !limit.Stop() {
		result = fmt.Errorf("the guest still ran after %v", lifetime)
	}
	// A power-off would wait for any target that the test has stopped.
	_ = cmd.Process.Kill()
	_ = cmd.Wait()
	vm.update(func() { vm.ended, vm.result = true, result })
}

func (vm *VM) update(change func()) {
	vm.mu.Lock()
	defer vm.mu.Unlock()
	change()
	vm.changed.Broadcast()
}

// WaitFor returns the next line of output that starts with prefix. It fails the
// test if the guest ends first.
func (vm *VM) WaitFor(prefix string) string {
	vm.t.Helper()
	vm.mu.Lock()
	defer vm.mu.Unlock()
	for {
		for vm.seen < len(vm.lines) {
			vm.seen++
			if line := vm.lines[vm.seen-1]; strings.HasPrefix(line, prefix) {
				return line
			}
		}
		if vm.ended {
			vm.t.Fatalf("the guest ended without printing %q (error: %v)", prefix, vm.result)
		}
		vm.changed.Wait()
	}
}

// Send types a line for the script to `read`. Wait for some output first: a
// machine that is still booting drops its input.
func (vm *VM) Send(line string) {
	vm.t.Helper()
	if _, err := io.WriteString(vm.input, line+"\n"); err != nil {
		vm.t.Fatalf("send %q to the guest: %v", line, err)
	}
}

// Wait returns when the script has ended, with nil if it succeeded.
func (vm *VM) Wait() error {
	vm.mu.Lock()
	defer vm.mu.Unlock()
	for !vm.ended {
		vm.changed.Wait()
	}
	return vm.result
}

// Output is what the guest has printed so far.
func (vm *VM) Output() string {
	vm.mu.Lock()
	defer vm.mu.Unlock()
	return strings.Join(vm.lines, "\n")
}
