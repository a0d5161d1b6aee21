package file

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/cardd/cardd/backend/internal/disk"
)

var errNoPath = fmt.Errorf("%w: the multipath device has no working path", disk.ErrUnavailable)

// multipath sends reservation commands down the paths of a dm-multipath device
// itself. The kernel would refuse to register while any one of them is down.
type multipath struct {
	// live names the paths that are up.
	live func() []string
	// on runs a command through one path.
	on func(path string, writes bool, command func(reservable) error) error
	// tried holds the paths that were up at the registration.
	tried []string
	// missed holds those of them that failed to register.
	missed []string
}

func sysfs(device uint64) string {
	return fmt.Sprintf("/sys/dev/block/%d:%d", unix.Major(device), unix.Minor(device))
}

func readAttribute(elements ...string) string {
	value, _ := os.ReadFile(filepath.Join(elements...)) // most devices lack most attributes
	return strings.TrimSpace(string(value))
}

func isMultipath(device uint64) bool {
	return strings.HasPrefix(readAttribute(sysfs(device), "dm/uuid"), "mpath-")
}

// reservableOf returns the way to reserve the device that fd is open on.
func reservableOf(fd int, device uint64) reservable {
	if !isMultipath(device) {
		return ioctlDevice(fd)
	}
	return &multipath{
		live: func() (names []string) {
			paths, _ := filepath.Glob(sysfs(device) + "/slaves/*")
			for _, path := range paths {
				// SCSI has the first word, and NVMe the second.
				if state := readAttribute(path, "device/state"); state == "running" || state == "live" || state == "" {
					names = append(names, filepath.Base(path))
				}
			}
			return names
		},
		on: func(path string, writes bool, command func(reservable) error) error {
			flags := unix.O_RDONLY
			if writes {
				flags = unix.O_RDWR
			}
			fd, err := openFD("/dev/"+path, flags)
			if err != nil {
				return fmt.Errorf("%w: its path /dev/%s: %w", disk.ErrUnavailable, path, err)
			}
			defer unix.Close(fd)
			return command(ioctlDevice(fd))
		},
	}
}

// first tries the paths until one has an answer. Through a path that is not
// registered every change meets a conflict, so that counts only if all say so.
func (m *multipath) first(writes bool, command func(reservable) error) error {
	outcome := errNoPath
	for _, path := range m.live() {
		err := m.on(path, writes, command)
		if err == nil {
			return nil
		}
		if !errors.Is(outcome, errConflict) {
			outcome = err
		}
	}
	return outcome
}

// each succeeds if the command does on any of the paths.
func (m *multipath) each(paths []string, command func(reservable) error) (failed []string, outcome error) {
	outcome = errNoPath
	for _, path := range paths {
		err := m.on(path, true, command)
		if err != nil {
			failed = append(failed, path)
		}
		if outcome != nil && (err == nil || !errors.Is(outcome, errConflict)) {
			outcome = err
		}
	}
	return failed, outcome
}

func (m *multipath) register(key uint64) error {
	var err error
	m.tried = m.live()
	m.missed, err = m.each(m.tried, func(path reservable) error { return path.register(key) })
	return err
}

func (m *multipath) unregister(key uint64) error {
	// To preempt its own key is the one way to reach the registrations of dead paths.
	if held, err := m.holder(); err == nil && (held.key == key || held.kind == allRegistrants) && key != 0 {
		_ = m.first(true, func(path reservable) error { return path.preempt(key, key, held.kind) }) // if not, a successor does it
	}
	_, err := m.each(m.live(), func(path reservable) error { return path.unregister(key) })
	return err
}

func (m *multipath) reserve(key uint64, kind reservationKind) error {
	return m.first(true, func(path reservable) error { return path.reserve(key, kind) })
}

func (m *multipath) preempt(key, victim uint64, kind reservationKind) error {
	err := m.first(true, func(path reservable) error { return path.preempt(key, victim, kind) })
	if err == nil && victim == key {
		return m.register(key) // the other paths were victims too
	}
	return err
}

func (m *multipath) holder() (held holding, err error) {
	err = m.first(false, func(path reservable) (err error) {
		held, err = path.holder()
		return err
	})
	return held, err
}

func (m *multipath) keys() (keys []uint64, err error) {
	err = m.first(false, func(path reservable) (err error) {
		keys, err = path.keys()
		return err
	})
	return keys, err
}

// checkPaths asks for a new open once a path has come up that may not write.
// To register it now could let stuck writes through after a takeover.
func (m *multipath) checkPaths() error {
	answers := func(path reservable) error {
		_, err := path.holder()
		return err
	}
	for _, path := range m.live() {
		if !slices.Contains(m.tried, path) || slices.Contains(m.missed, path) && m.on(path, false, answers) == nil {
			return fmt.Errorf("%w: the device's path %s has come up, and must be registered", disk.ErrUnavailable, path)
		}
	}
	return nil
}

// claimPartitions stands in for an exclusive open of a multipath device that
// kpartx holds, as it does once a guest has partitioned it. It fails if the
// device has another holder, or if a partition is in use.
func (f *File) claimPartitions(device uint64) bool {
	holders, _ := filepath.Glob(sysfs(device) + "/holders/*")
	for _, holder := range holders {
		if !strings.HasPrefix(readAttribute(holder, "dm/uuid"), "part") {
			return false
		}
		fd, err := openFD("/dev/"+filepath.Base(holder), unix.O_RDONLY|unix.O_EXCL)
		if err != nil {
			return false
		}
		f.claims = append(f.claims, fd)
	}
	return len(holders) > 0
}
