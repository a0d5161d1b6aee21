package file

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
)

// lastingInodes are the file systems that store their inode numbers. Others,
// such as FUSE, SMB and FAT, may make them up at each mount.
var lastingInodes = []uint32{
	unix.EXT4_SUPER_MAGIC, unix.XFS_SUPER_MAGIC, unix.BTRFS_SUPER_MAGIC, unix.F2FS_SUPER_MAGIC, unix.BCACHEFS_SUPER_MAGIC,
	unix.TMPFS_MAGIC, unix.NFS_SUPER_MAGIC, unix.CEPH_SUPER_MAGIC, unix.OCFS2_SUPER_MAGIC,
	0x01161970, // GFS2
	0x2fc12fc1, // ZFS
}

// Identity is inode:NUMBER[:BIRTH] for a file, and for a device its WWID or the like.
func (f *File) Identity() (string, error) {
	if err := f.begin(0, 0, false); err != nil {
		return "", err
	}
	defer f.use.RUnlock()
	var stat unix.Statx_t
	err := retry(func() error {
		return unix.Statx(f.fd, "", unix.AT_EMPTY_PATH, unix.STATX_INO|unix.STATX_BTIME, &stat)
	})
	if err != nil {
		return "", f.fail("stat", err)
	}
	if f.device {
		const loopMajor = 7
		if stat.Rdev_major == loopMajor {
			if loop, err := unix.IoctlLoopGetStatus64(f.fd); err == nil {
				return fmt.Sprintf("loop:%d+%d", loop.Inode, loop.Offset), nil
			}
		}
		return deviceIdentity(fmt.Sprintf("/sys/dev/block/%d:%d", stat.Rdev_major, stat.Rdev_minor)), nil
	}
	var fs unix.Statfs_t
	if err := retry(func() error { return unix.Fstatfs(f.fd, &fs) }); err != nil {
		return "", f.fail("stat", err)
	}
	switch {
	case !slices.Contains(lastingInodes, uint32(fs.Type)):
		return "", nil
	case stat.Mask&unix.STATX_BTIME == 0 || stat.Btime.Sec == 0:
		return fmt.Sprintf("inode:%d", stat.Ino), nil
	}
	return fmt.Sprintf("inode:%d:%d.%09d", stat.Ino, stat.Btime.Sec, stat.Btime.Nsec), nil
}

// deviceIdentity reads a device's directory in sysfs.
func deviceIdentity(dir string) string {
	read := func(name string) string {
		text, _ := os.ReadFile(filepath.Join(dir, name))
		return strings.Join(strings.Fields(string(text)), " ")
	}
	if read("partition") != "" {
		real, err := filepath.EvalSymlinks(dir)
		if whole := deviceIdentity(filepath.Dir(real)); err == nil && whole != "" {
			return whole + "+" + read("start")
		}
		return ""
	}
	// A map's own name for its LUN depends on the host's multipath.conf.
	if strings.HasPrefix(read("dm/uuid"), "mpath-") {
		paths, _ := filepath.Glob(filepath.Join(dir, "slaves", "*"))
		for _, path := range paths {
			if id := deviceIdentity(path); id != "" {
				return id
			}
		}
		return ""
	}
	for _, source := range [][2]string{{"wwid", "wwid"}, {"wwid", "device/wwid"}, {"dm", "dm/uuid"}, {"md", "md/uuid"}, {"serial", "serial"}} {
		if id := read(source[1]); id != "" {
			return source[0] + ":" + id
		}
	}
	return ""
}
