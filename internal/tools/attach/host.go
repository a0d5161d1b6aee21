package attach

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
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

// Device is an attached volume.
type Device struct {
	// Path is the device to use: the multipath device, or else the first path.
	Path  string   `json:"device"`
	Paths []string `json:"paths"`
	// mapName is the name of the multipath device, if there is one.
	mapName string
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
	d := h.await(ctx, p.Target, h.deviceWait, func(d Device) bool { return len(d.Paths) >= paths && opens(d.Paths...) })
	if d.Path == "" {
		return d, errors.New("the login worked, but no device appeared; look at `dmesg` and `cardd status`")
	}
	if len(d.Paths) > 1 {
		if d = h.join(ctx, p.Target, d); d.mapName == "" {
			h.warn(fmt.Sprintf("multipathd has not joined %s, so nothing fails over; use only one of them, or install multipath-tools, start multipathd and attach again", strings.Join(d.Paths, ", ")))
		}
	}
	return d, errors.Join(run(ctx, p.atBoot(), 0), ctx.Err())
}

// join has multipathd, if it runs, make one device of the paths. With its default
// of `find_multipaths strict` it must be told to, once udev has named the disk.
func (h Host) join(ctx context.Context, target string, d Device) Device {
	works := func(args ...string) bool { return run(ctx, []step{{args: args}}, 0) == nil }
	if d.mapName == "" && !works("multipathd", "show", "daemon") {
		return d
	}
	return h.await(ctx, target, h.multipathWait, func(d Device) bool {
		if d.mapName == "" && d.Path != "" && works("multipath", "-a", d.Path) {
			works("multipath", d.Path)
		}
		return d.mapName != "" && opens(d.Path)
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
		if d := h.find(target); done(d) || ctx.Err() != nil || time.Now().After(deadline) {
			return d
		}
	}
}

// find looks in sysfs for the devices of a target's sessions.
func (h Host) find(target string) (d Device) {
	glob := func(parts ...string) []string {
		found, _ := filepath.Glob(filepath.Join(parts...))
		return found
	}
	read := func(parts ...string) string {
		data, _ := os.ReadFile(filepath.Join(parts...))
		return strings.TrimSpace(string(data))
	}
	for _, session := range glob(h.root, "sys/class/iscsi_session/session*") {
		if read(session, "targetname") != target {
			continue
		}
		for _, disk := range glob(session, "device/target*/*:0/block/*") {
			d.Paths = append(d.Paths, filepath.Join(h.root, "dev", filepath.Base(disk)))
			for _, holder := range glob(disk, "holders/dm-*") {
				if strings.HasPrefix(read(holder, "dm/uuid"), "mpath-") {
					d.mapName = read(holder, "dm/name")
				}
			}
		}
	}
	if d.mapName != "" {
		d.Path = filepath.Join(h.root, "dev/mapper", d.mapName)
	} else if len(d.Paths) > 0 {
		d.Path = d.Paths[0]
	}
	return d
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
	for _, s := range logout(target, h.find(target)) {
		commands = append(commands, s.String())
	}
	return commands
}

// Detach logs out of every path to a target, unless its device is mounted.
func (h Host) Detach(ctx context.Context, target string) error {
	d := h.find(target)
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
		if s.secretFile != "" {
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
