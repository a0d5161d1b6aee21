// Package guest runs shell commands in an emulated Debian machine that has the
// real Linux initiator: open-iscsi, multipath-tools, sg3-utils and e2fsprogs.
// It needs neither KVM nor root.
//
// In the guest, 127.0.0.1 is this machine's loopback address, so the portals
// that a target advertises work unchanged. The guest has no other route. A
// guest on a Network reaches only the others on it.
package guest

import (
	"bufio"
	_ "embed"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/cardd/cardd/internal/testkit/testenv"
	"github.com/cardd/cardd/tests/internal/rig"
)

// Initiator is the guest's iSCSI name, unless ExtraFiles replaces
// /etc/iscsi/initiatorname.iscsi.
const Initiator = "iqn.2026-01.test.cardd:guest"

const (
	qemu       = "qemu-system-x86_64"
	exitPrefix = "guest command exited with "
	// patience is for one command, and long, so that only a hang reaches it on a busy machine.
	patience = 5 * time.Minute
)

var (
	//go:embed init.sh
	initScript string
	//go:embed console.sh
	consoleScript string
	//go:embed functions.sh
	functions string
)

var terminalCodes = regexp.MustCompile(`\r|\x1b\[[0-9;]*m`)

// Options describe one run.
type Options struct {
	// ExtraFiles maps absolute paths in the guest to their contents.
	ExtraFiles map[string]string
	// Drive is a raw disk that QEMU itself opens, such as an iscsi:// URL. The
	// guest sees it as /dev/vda.
	Drive string
	// Boot makes /dev/vda, which holds the contents of RootImage, the root file
	// system. The kernel still comes from outside.
	Boot bool
	// Systemd makes systemd the first process of a guest that boots from LabRootImage.
	Systemd bool
	// Disks are files that the guest sees as further virtio disks. They lose
	// nothing that the guest has sent them, however it ends.
	Disks []string
	// Log is a file that gets what the guest writes to /dev/ttyS1.
	Log string
	// Worker gives it what a host of Kubernetes needs: XFS, and the programs that grow file systems.
	Worker bool
	// Host, if it has a Network, puts the guest there, with the NFS and LIO servers installed.
	Host Host
}

// VM is a running guest. Its methods belong to the test's goroutine.
type VM struct {
	t       testing.TB
	process *os.Process
	input   io.Writer
	console *bufio.Scanner
	ended   chan struct{}
	monitor string
}

// Start boots a guest, which is stopped when the test ends. The first call on a
// machine downloads its packages.
func Start(t testing.TB, o Options) *VM {
	t.Helper()
	vm := Launch(t, o)
	if output, err := vm.Await(); err != nil {
		t.Fatalf("boot the guest: %v\n%s", err, output)
	}
	return vm
}

// Launch is Start that leaves it to the caller to Await the boot.
func Launch(t testing.TB, o Options) *VM {
	t.Helper()
	testenv.Need(t, qemu)
	monitor := rig.FreeAddress(t)
	cmd := exec.Command(qemu, append(arguments(t, o), "-qmp", "tcp:"+monitor+",server=on,wait=off")...)
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	input, err := cmd.StdinPipe()
	rig.Must(t, err)
	console, screen, err := os.Pipe()
	rig.Must(t, err)
	t.Cleanup(func() { _ = console.Close() })
	cmd.Stdout, cmd.Stderr = screen, screen
	vm := &VM{t: t, input: input, console: bufio.NewScanner(console), ended: make(chan struct{}), monitor: monitor}
	started := make(chan error)
	go func() {
		defer close(vm.ended)
		// Pdeathsig fires when the thread that started the process ends.
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		started <- errors.Join(cmd.Start(), screen.Close())
		_ = cmd.Wait()
	}()
	rig.Must(t, <-started)
	vm.process = cmd.Process
	t.Cleanup(vm.Stop)
	return vm
}

func arguments(t testing.TB, o Options) []string {
	t.Helper()
	e, network := client, []string{"-netdev", "user,id=net,ipv6=off,net=127.0.0.0/24,host=127.0.0.1", "-device", "virtio-net-pci,netdev=net,romfile="}
	kernelLine := "console=ttyS0 loglevel=1 panic=-1 mitigations=off no_timer_check cryptomgr.notests"
	cpu := "max"
	if o.Worker {
		e, cpu = worker, "Nehalem"
	}
	if o.Host.Network != nil {
		// Emulated AVX is slower than none, and a busy host can make the TSC look unstable.
		// Coarse timers merge the many short sleeps of Go's runtime.
		e, network, cpu = lab, o.Host.arguments(), "Nehalem"
		kernelLine += fmt.Sprintf(" tsc=reliable highres=off net.ifnames=0 NAME=%s ADDRESS=%s", o.Host.Name, o.Host.Address)
	}
	dir := cachedSystem(t, e)
	files := tree{
		"init":               {mode: 0o755, data: []byte(initScript)},
		"run.d/console.sh":   {mode: 0o644, data: []byte(consoleScript)},
		"run.d/functions.sh": {mode: 0o644, data: []byte(functions)},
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
	if o.Systemd {
		kernelLine += " SYSTEMD=1 systemd.show_status=false systemd.mask=getty.target systemd.mask=serial-getty@ttyS0.service"
	}
	if o.Boot {
		kernelLine += " ROOT_DRIVE=/dev/vda"
	}
	args := []string{
		"-accel", "tcg", "-cpu", cpu, "-m", e.memory, "-nodefaults", "-display", "none", "-no-reboot", "-serial", "stdio",
		"-kernel", filepath.Join(dir, kernelFile), "-initrd", initramfs, "-append", kernelLine,
		"-device", "virtio-rng-pci",
	}
	args = append(args, network...)
	if o.Log != "" {
		args = append(args, "-chardev", "file,id=log,append=on,path="+quoted(o.Log), "-serial", "chardev:log")
	}
	if o.Drive != "" {
		args = append(args, "-drive", "if=virtio,format=raw,cache=none,discard=unmap,file="+quoted(o.Drive))
	}
	for _, disk := range o.Disks {
		args = append(args, "-drive", "if=virtio,format=raw,cache=unsafe,discard=unmap,file="+quoted(disk))
	}
	return args
}

func quoted(option string) string { return strings.ReplaceAll(option, ",", ",,") }

// Stop pulls the plug. A power-off would wait for any target that the test has stopped.
func (vm *VM) Stop() {
	_ = vm.process.Kill()
	<-vm.ended
}

// Ended is closed once the guest is off.
func (vm *VM) Ended() <-chan struct{} { return vm.ended }

// Await returns what the guest prints until it is ready for a command.
func (vm *VM) Await() (string, error) {
	defer time.AfterFunc(patience, vm.Stop).Stop()
	var output strings.Builder
	for vm.console.Scan() {
		line, status, exited := strings.Cut(terminalCodes.ReplaceAllString(vm.console.Text(), ""), exitPrefix)
		output.WriteString(line + "\n")
		if exited && status != "0" {
			return output.String(), errors.New(exitPrefix + status)
		} else if exited {
			return strings.TrimSpace(output.String()), nil
		}
	}
	return output.String(), fmt.Errorf("the guest crashed, or was still busy after %v", patience)
}

// Try runs a script of under 3,000 bytes with `sh -e` and the functions of
// functions.sh, and returns what it printed.
func (vm *VM) Try(script string) (string, error) {
	if _, err := fmt.Fprintln(vm.input, base64.StdEncoding.EncodeToString([]byte(script))); err != nil {
		return "", err
	}
	return vm.Await()
}

// Run is Try that ends the test on a failure. Its arguments are those of fmt.Sprintf.
func (vm *VM) Run(format string, args ...any) string {
	vm.t.Helper()
	script := fmt.Sprintf(format, args...)
	output, err := vm.Try(script)
	if err != nil {
		kernel, _ := vm.Try("dmesg | tail -n 40; tail -n 40 /run/*.log")
		vm.t.Fatalf("%s\n%v:\n%s\nthe guest's logs:\n%s", script, err, output, kernel)
	}
	return output
}
