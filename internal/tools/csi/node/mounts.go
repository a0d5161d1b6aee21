package node

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
	"k8s.io/mount-utils"

	"github.com/cardd/cardd/internal/tools/attach"
)

// mounted is a file system, or a device that is bound over a file.
type mounted struct {
	path, kind string
	// number is the device's, as in "8:16".
	number string
	block  bool
	// readOnly is of this mount, and frozen of the whole file system.
	readOnly, frozen bool
}

type mounts []mounted

// unescape undoes what the kernel does to a path in the table of mounts.
var unescape = strings.NewReplacer(`\040`, " ", `\011`, "\t", `\012`, "\n", `\134`, `\`)

func readMounts() (all mounts, _ error) {
	table, err := mount.ParseMountInfo("/proc/self/mountinfo")
	for _, entry := range table {
		m := mounted{path: unescape.Replace(entry.MountPoint), kind: entry.FsType, number: fmt.Sprint(entry.Major, ":", entry.Minor)}
		m.readOnly = slices.Contains(entry.MountOptions, "ro")
		m.frozen = slices.ContainsFunc(entry.SuperOptions, func(o string) bool { return o == "ro" || o == "emergency_ro" || o == "shutdown" })
		// A device that is gone leaves its number to the next.
		if (m.kind == "devtmpfs" || m.kind == "tmpfs") && entry.Root != "/" && !strings.HasSuffix(entry.Root, "//deleted") {
			if stat := new(unix.Stat_t); unix.Stat(m.path, stat) == nil && stat.Mode&unix.S_IFMT == unix.S_IFBLK {
				m.block, m.number = true, fmt.Sprint(unix.Major(stat.Rdev), ":", unix.Minor(stat.Rdev))
			}
		}
		all = append(all, m)
	}
	return all, err
}

// isAt also holds for another way to the same place, such as through a link, or the host's root in a container.
func (m mounted) isAt(path string) bool {
	if path == "" || filepath.Base(m.path) != filepath.Base(path) {
		return false
	}
	a, errA := os.Stat(filepath.Dir(m.path))
	b, errB := os.Stat(filepath.Dir(filepath.Clean(path)))
	return errA == nil && errB == nil && os.SameFile(a, b)
}

func (m mounted) isOf(d attach.Device) bool { return slices.Contains(d.Numbers(), m.number) }

// at finds the uppermost mount at a path.
func (all mounts) at(path string) (mounted, bool) {
	for _, m := range slices.Backward(all) {
		if m.isAt(path) {
			return m, true
		}
	}
	return mounted{}, false
}

// other finds a mount of a device that is at none of those paths.
func (all mounts) other(d attach.Device, paths ...string) (mounted, bool) {
	numbers := d.Numbers()
	for _, m := range all {
		if slices.Contains(numbers, m.number) && !slices.ContainsFunc(paths, m.isAt) {
			return m, true
		}
	}
	return mounted{}, false
}

// unmount takes away whatever is mounted at a path.
func unmount(path string) error {
	for {
		all, err := readMounts()
		if _, there := all.at(path); !there {
			return err
		}
		if err := unix.Unmount(path, unix.UMOUNT_NOFOLLOW); err != nil {
			return &fs.PathError{Op: "unmount", Path: path, Err: err}
		}
	}
}

func bind(source, target string) error {
	return os.NewSyscallError("bind mount at "+target, unix.Mount(source, target, "", unix.MS_BIND, ""))
}

// makeReadOnly keeps the flags that the mount has from its source.
func makeReadOnly(target string) error {
	var stat unix.Statfs_t
	err := unix.Statfs(target, &stat)
	if err == nil {
		kept := uintptr(stat.Flags) & (unix.MS_NOSUID | unix.MS_NODEV | unix.MS_NOEXEC)
		err = unix.Mount("", target, "", unix.MS_REMOUNT|unix.MS_BIND|unix.MS_RDONLY|kept, "")
	}
	return os.NewSyscallError("remount "+target, err)
}

var errProtection = errors.New("the pods of one host cannot have a raw volume both read-only and writable; give them all the same")

// protect makes a device read-only, or writable, unless it is in use.
func protect(device string, readOnly, inUse bool) error {
	f, err := os.Open(device)
	if err != nil {
		return err
	}
	defer f.Close()
	switch now, err := unix.IoctlGetUint32(int(f.Fd()), unix.BLKROGET); {
	case err != nil, (now != 0) == readOnly:
		return err
	case inUse:
		return errProtection
	default:
		return unix.IoctlSetPointerInt(int(f.Fd()), unix.BLKROSET, int(1-now))
	}
}
