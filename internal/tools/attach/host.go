package attach

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"time"
)

// Exit statuses of iscsiadm(8) that mean there is nothing left to do.
const (
	exitSessionExists = 15
	exitNothingFound  = 21
)

// Host is a machine with open-iscsi.
type Host struct {
	// root holds sys and dev.
	root string
	warn func(string)
	// deviceWait is the time for the kernel's scan, and multipathWait for multipathd after it.
	deviceWait, multipathWait time.Duration
}

// ThisHost is the machine that the program runs on.
func ThisHost(warn func(string)) Host {
	return Host{root: "/", warn: warn, deviceWait: 30 * time.Second, multipathWait: 30 * time.Second}
}

// Attach logs in on every portal that it can, and waits for the device. It is
// safe to repeat, and then adds the paths that are missing.
func (h Host) Attach(ctx context.Context, p Plan) (Device, error) {
	var failures []error
	for _, portal := range p.Portals {
		err := run(ctx, p.login(portal), exitSessionExists)
		if errors.Is(err, exec.ErrNotFound) || ctx.Err() != nil {
			return Device{}, err
		}
		if err != nil {
			failures = append(failures, err)
		}
	}
	paths := len(p.Portals) - len(failures)
	if paths == 0 {
		return Device{}, fmt.Errorf("%w\nrun this as root with iscsid running, and check the volume's allow list and CHAP secret", errors.Join(failures...))
	}
	for _, err := range failures {
		h.warn("a path is missing: " + err.Error())
	}
	for _, portal := range p.Later {
		if err := run(ctx, p.record(portal), exitSessionExists); err != nil {
			return Device{}, err
		}
	}
	d := h.await(ctx, p.Target, h.deviceWait, func(d Device) bool { return len(d.Paths) >= paths && opens(d.Paths...) })
	if d.Path == "" {
		return d, errors.New("the login worked, but no device appeared; look at `dmesg` and `cardd status`")
	}
	if err := d.Is(p.ID); err != nil {
		return Device{}, errors.Join(err, h.Detach(ctx, p.Target))
	}
	if len(d.Paths)+len(p.Later) > 1 {
		if d = h.join(ctx, p.Target, d); d.mapName == "" && len(d.Paths) > 1 {
			h.warn(fmt.Sprintf("multipathd has not joined %s, so nothing fails over; use only one of them, or install multipath-tools, start multipathd and attach again", strings.Join(d.Paths, ", ")))
		}
	}
	h.bePatient(d)
	return d, errors.Join(run(ctx, p.atBoot(), 0), ctx.Err())
}

func works(ctx context.Context, args ...string) bool { return run(ctx, []step{{args: args}}, 0) == nil }

// HasMultipath reports whether multipathd runs.
func HasMultipath(ctx context.Context) bool { return works(ctx, "multipathd", "show", "daemon") }

// join has multipathd, if it runs, make one device of the paths. With its default
// of `find_multipaths strict` it must be told to, once udev has named the disk.
func (h Host) join(ctx context.Context, target string, d Device) Device {
	if d.mapName == "" && !HasMultipath(ctx) {
		return d
	}
	return h.await(ctx, target, h.multipathWait, func(d Device) bool {
		if d.mapName == "" && d.Path != "" && works(ctx, "multipath", "-a", d.Path) {
			works(ctx, "multipath", d.Path)
		}
		return d.joined() && opens(d.Path)
	})
}

// opens tells whether devices can be used yet: sysfs lists them a little earlier.
func opens(paths ...string) bool {
	for _, path := range paths {
		f, err := os.Open(path)
		if err != nil {
			return false
		}
		f.Close()
	}
	return true
}

func (h Host) await(ctx context.Context, target string, limit time.Duration, done func(Device) bool) Device {
	for deadline := time.Now().Add(limit); ; time.Sleep(50 * time.Millisecond) {
		if d := h.Find(target); done(d) || ctx.Err() != nil || time.Now().After(deadline) {
			return d
		}
	}
}

func logout(target string, d Device) (steps []step) {
	if d.mapName != "" {
		// This refuses a map that is in use.
		steps = append(steps, step{args: []string{"multipath", "-f", d.mapName}})
	}
	steps = append(steps, iscsiadm(target, "--logout"), iscsiadm(target, "-o", "delete"))
	if hasUnit() {
		steps = append(steps, step{args: []string{"systemctl", "disable", "--now", unit(target)}})
	}
	return steps
}

// DetachCommands gives the shell commands that Detach would run.
func (h Host) DetachCommands(target string) (commands []string) {
	for _, s := range logout(target, h.Find(target)) {
		commands = append(commands, s.String())
	}
	return commands
}

// Detach logs out of every path to a target, unless its device is mounted.
func (h Host) Detach(ctx context.Context, target string) error {
	d := h.Find(target)
	if d.mapName == "" {
		for _, path := range d.Paths {
			if err := release(path); err != nil {
				return err
			}
		}
	}
	return run(ctx, logout(target, d), exitNothingFound)
}

// release checks that nothing has claimed a device, and writes back its buffers.
func release(path string) error {
	f, err := os.OpenFile(path, os.O_RDONLY|os.O_EXCL, 0)
	if errors.Is(err, syscall.EBUSY) {
		return fmt.Errorf("%s is in use; unmount it first", path)
	}
	// A path whose node is dead may neither open nor sync, and must still go.
	if err == nil {
		_ = f.Sync()
		f.Close()
	}
	return nil
}

func run(ctx context.Context, steps []step, harmless int) error {
	for _, s := range steps {
		args := s.args[1:]
		if s.secret != "" {
			args = append(slices.Clone(args), s.secret)
		}
		output, err := exec.CommandContext(ctx, s.args[0], args...).CombinedOutput()
		var exit *exec.ExitError
		switch {
		case err == nil, errors.As(err, &exit) && exit.ExitCode() == harmless:
		case errors.Is(err, exec.ErrNotFound):
			return fmt.Errorf("%w; install open-iscsi and multipath-tools and run this as root, or add --print to see the commands", err)
		default:
			said := strings.TrimSpace(string(output))
			if s.secret != "" {
				said = strings.ReplaceAll(said, s.secret, "(secret)")
			}
			return fmt.Errorf("%v: %w: %s", s, err, said)
		}
	}
	return nil
}
