package guest

import (
	"archive/tar"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
)

// file is a regular file, a directory, or a link whose data is its target.
type file struct {
	mode uint32 // as in stat(2); no type bits means a regular file
	data []byte
}

func (f file) is(kind uint32) bool { return f.mode&syscall.S_IFMT == kind }

func link(target string) file { return file{syscall.S_IFLNK | 0o777, []byte(target)} }

// tree is a file system in memory, by canonical path. Parents are implied.
type tree map[string]file

// merged are the directories that are links into /usr. Debian releases differ
// in which side their packages use.
var merged = []string{"bin", "sbin", "lib", "lib64"}

func canonical(name string) string {
	name = strings.TrimPrefix(path.Clean("/"+name), "/")
	if top, _, _ := strings.Cut(name, "/"); slices.Contains(merged, top) {
		return "usr/" + name
	}
	return name
}

// addTar adds the files and links of an archive.
func (t tree) addTar(r io.Reader, skip func(name string) bool) error {
	for archive := tar.NewReader(r); ; {
		h, err := archive.Next()
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		name := canonical(h.Name)
		if skip(name) {
			continue
		}
		switch h.Typeflag {
		case tar.TypeReg:
			data := make([]byte, h.Size)
			if _, err := io.ReadFull(archive, data); err != nil {
				return err
			}
			t[name] = file{uint32(h.Mode) & 0o777, data}
		case tar.TypeLink:
			t[name] = t[canonical(h.Linkname)]
		case tar.TypeSymlink:
			target := h.Linkname
			if !path.IsAbs(target) {
				target = path.Join(path.Dir(h.Name), target)
			}
			// A link between the two sides of /usr would now point at itself.
			if target = canonical(target); target != name {
				t[name] = link("/" + target)
			}
		}
	}
}

// withParents returns the paths of t and of their directories, parents first.
func (t tree) withParents() (tree, []string) {
	all := maps.Clone(t)
	for name := range t {
		for dir := path.Dir(name); dir != "."; dir = path.Dir(dir) {
			all[dir] = file{mode: syscall.S_IFDIR | 0o755}
		}
	}
	return all, slices.Sorted(maps.Keys(all))
}

// appendCPIO appends t as a "newc" archive. The kernel unpacks any number of
// them in a row.
func (t tree) appendCPIO(b []byte) []byte {
	pad := func() { b = append(b, make([]byte, -len(b)&3)...) }
	all, names := t.withParents()
	for _, name := range append(names, "TRAILER!!!") {
		f := all[name]
		if f.is(0) {
			f.mode |= syscall.S_IFREG
		}
		b = append(b, "070701"...)
		// inode, mode, owner, group, links, time, size, four device numbers, name size, checksum
		for _, field := range [13]int{1: int(f.mode), 4: 1, 6: len(f.data), 11: len(name) + 1} {
			b = fmt.Appendf(b, "%08x", field)
		}
		b = append(append(b, name...), 0)
		pad()
		b = append(b, f.data...)
		pad()
	}
	return b
}

// writeTo creates t under root.
func (t tree) writeTo(root string) error {
	if err := os.Mkdir(root, 0o755); err != nil {
		return err
	}
	all, names := t.withParents()
	for _, name := range names {
		var err error
		switch f, where := all[name], filepath.Join(root, name); {
		case f.is(syscall.S_IFDIR):
			err = os.Mkdir(where, 0o755)
		case f.is(syscall.S_IFLNK):
			err = os.Symlink(string(f.data), where)
		default:
			err = os.WriteFile(where, f.data, os.FileMode(f.mode))
		}
		if err != nil {
			return err
		}
	}
	return nil
}
