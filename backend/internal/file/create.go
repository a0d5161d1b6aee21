package file

import (
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// Create makes a sparse file that holds each of parts at its offset. The file
// appears complete or not at all, and never replaces another.
func Create(path string, size int64, parts map[int64][]byte) error {
	if size < 0 {
		return fmt.Errorf("create %s: the size %d is negative", path, size)
	}
	if err := create(path, size, parts); err != nil {
		// The temporary name would only confuse.
		var inner *fs.PathError
		if errors.As(err, &inner) {
			err = inner.Err
		}
		return classify(&fs.PathError{Op: "create", Path: path, Err: err})
	}
	return nil
}

func create(path string, size int64, parts map[int64][]byte) error {
	if _, err := os.Lstat(path); err == nil {
		return unix.EEXIST
	}
	dir, err := os.OpenFile(filepath.Dir(path), os.O_RDONLY|unix.O_DIRECTORY, 0)
	if err != nil {
		return err
	}
	defer dir.Close()
	flags := os.O_RDWR | os.O_CREATE | os.O_EXCL
	if onNFS(dir.Name()) {
		flags |= unix.O_DIRECT // declines a delegation, as in Open
	}
	temp, err := os.OpenFile(filepath.Join(dir.Name(), fmt.Sprintf(".cardd-%d.tmp", rand.Uint64())), flags, 0o600)
	if err != nil {
		return err
	}
	err = errors.Join(fill(temp, size, parts), temp.Close())
	if err == nil {
		err = publish(temp.Name(), path)
	}
	os.Remove(temp.Name())
	if err != nil {
		return err
	}
	if err := dir.Sync(); !errors.Is(err, unix.EINVAL) { // some file systems cannot sync a directory
		return err
	}
	return nil
}

func fill(f *os.File, size int64, parts map[int64][]byte) error {
	if err := f.Truncate(size); err != nil {
		return err
	}
	for off, p := range parts {
		if _, err := f.WriteAt(p, off); err != nil {
			return err
		}
	}
	return f.Sync()
}

func publish(temp, path string) error {
	err := unix.Renameat2(unix.AT_FDCWD, temp, unix.AT_FDCWD, path, unix.RENAME_NOREPLACE)
	if errors.Is(err, unix.EINVAL) || errors.Is(err, errors.ErrUnsupported) {
		return unix.Link(temp, path) // NFS has no such rename
	}
	return err
}
