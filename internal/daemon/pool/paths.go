package pool

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/core/extents"
)

// Place names what hangs together with a layer.
func Place(layer catalog.Layer) string {
	location := layer.Backend
	if a, onDevice := extents.Parse(location); onDevice {
		return "the pool " + a.Pool
	}
	if strings.Contains(location, "://") || InDev(location) {
		return location
	}
	return filepath.Dir(location)
}

// InDev reports whether location is the path of a device, without asking the storage.
func InDev(location string) bool {
	return strings.HasPrefix(location, "/dev/") && !strings.HasPrefix(location, "/dev/shm/")
}

// IsFile reports whether location is a regular file. Only a file's fingerprint
// changes with every write; a device's or an export's is a sample.
func IsFile(location string) bool {
	info, err := os.Stat(location)
	return err == nil && info.Mode().IsRegular()
}

func inodeOf(info fs.FileInfo) uint64 {
	stat, _ := info.Sys().(*syscall.Stat_t)
	return stat.Ino
}

// Fingerprint identifies what is stored at location now.
func Fingerprint(location string) (string, error) {
	file, err := backend.Open(location, backend.Options{ReadOnly: true})
	if err != nil {
		return "", err
	}
	defer file.Close()
	return backend.Fingerprint(file)
}

// IsDevice reports whether path leads to a device.
func IsDevice(path string) bool {
	info, err := os.Stat(path)
	return err == nil && info.Mode()&os.ModeDevice != 0
}

// Object is alike for all paths of one file or device on this host.
type Object struct{ device, inode uint64 }

// ObjectAt is the zero Object if path leads nowhere.
func ObjectAt(path string) Object {
	var stat syscall.Stat_t
	switch {
	case syscall.Stat(path, &stat) != nil:
		return Object{}
	case stat.Mode&syscall.S_IFMT == syscall.S_IFBLK:
		return Object{device: stat.Rdev}
	}
	return Object{stat.Dev, stat.Ino}
}

// Gone reports whether location is a path that is known to lead nowhere.
func Gone(location string) bool {
	_, err := os.Stat(location)
	return Absent(err) && filepath.IsAbs(location)
}

// Resolve follows the links in as much of path as exists.
func Resolve(path string) string {
	if real, err := filepath.EvalSymlinks(path); err == nil {
		return real
	}
	if dir := filepath.Dir(path); dir != path {
		return filepath.Join(Resolve(dir), filepath.Base(path))
	}
	return path
}

// BackingName is what QEMU finds parent by, from child. It is relative within
// one directory, so that a pool can be moved or copied whole.
func BackingName(child, parent catalog.Layer) string {
	if filepath.IsAbs(parent.Backend) && filepath.Dir(parent.Backend) == filepath.Dir(child.Backend) {
		return "./" + filepath.Base(parent.Backend) // a bare name with a colon would be a URL to QEMU
	}
	return parent.Backend
}

func renameDurably(from, to string, rename func(from, to string) error) error {
	if err := rename(from, to); err != nil {
		return err
	}
	return syncDir(filepath.Dir(to))
}

// renameNew fails with fs.ErrExist if to exists.
func renameNew(from, to string) error {
	err := unix.Renameat2(unix.AT_FDCWD, from, unix.AT_FDCWD, to, unix.RENAME_NOREPLACE)
	if errors.Is(err, unix.EINVAL) || errors.Is(err, errors.ErrUnsupported) { // NFS has no such rename
		if err = unix.Link(from, to); err == nil {
			err = unix.Unlink(from)
		}
	}
	if err != nil {
		return &os.PathError{Op: "create", Path: to, Err: err}
	}
	return nil
}

// syncDir makes the names in a directory durable.
func syncDir(path string) error {
	dir, err := os.Open(path)
	if err != nil {
		return err
	}
	defer dir.Close()
	if err := dir.Sync(); err != nil && !errors.Is(err, unix.EINVAL) { // some file systems cannot
		return fmt.Errorf("sync %s: %w", path, err)
	}
	return nil
}
