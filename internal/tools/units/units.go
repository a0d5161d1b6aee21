// Package units tells systemd which mounts lie beneath a node and which above it.
//
// No fixed order can: systemd treats a pool on NFS and a file system on a
// volume alike, as remote mounts, yet cardd must start between the two.
package units

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/cardd/cardd/conf"
	"github.com/cardd/cardd/internal/leaf/stall"
)

// maxLinks bounds the symbolic links that are followed for one path.
const maxLinks = 8

// Generate writes drop-ins into dir, as systemd.generator(7) describes. On a
// host that runs no node, config is nil.
func Generate(dir string, config *conf.Config, fstab string) error {
	beneath := storageOf(config)
	above := slices.DeleteFunc(networkDisks(fstab), func(point string) bool { return slices.Contains(beneath, point) })
	write := func(unit, order string) error {
		dropIns := filepath.Join(dir, unit+".d")
		if err := os.MkdirAll(dropIns, 0o755); err != nil {
			return err
		}
		return os.WriteFile(filepath.Join(dropIns, "mounts.conf"), []byte("# From cardd.yaml and /etc/fstab.\n[Unit]\n"+order), 0o644)
	}
	return errors.Join(
		write("cardd.service", order("After", beneath)+order("Before", above)),
		write("cardd-attach@.service", order("Before", above)),
	)
}

// order may name mounts that do not exist, which systemd ignores.
func order(key string, mountPoints []string) (lines string) {
	for _, point := range mountPoints {
		lines += key + "=" + mountUnit(point) + "\n"
	}
	return lines
}

// storageOf lists every directory on the way to a node's storage.
func storageOf(c *conf.Config) (dirs []string) {
	if c == nil {
		return nil
	}
	places := []string{c.Pool, c.DataDir, filepath.Dir(c.Cache.Disk.Path), filepath.Dir(c.Journal.Path)}
	for _, v := range c.Volumes {
		places = append(places, filepath.Dir(v.Backend))
	}
	slices.Sort(places)
	for _, place := range slices.Compact(places) {
		if filepath.IsAbs(place) {
			dirs = append(dirs, wayTo(place, maxLinks)...)
		}
	}
	slices.Sort(dirs)
	return slices.Compact(dirs)
}

// wayTo follows links by hand, since at boot their targets are not yet mounted.
func wayTo(path string, links int) (dirs []string) {
	dir, hung := "/", false
	for name := range strings.FieldsFuncSeq(path, func(r rune) bool { return r == '/' }) {
		parent := dir
		dir = filepath.Join(parent, name)
		dirs = append(dirs, dir)
		if hung || links == 0 {
			continue
		}
		link := dir
		target, err := stall.Call(link, time.Second, func() (string, error) { return os.Readlink(link) }, nil)
		if hung = errors.Is(err, stall.ErrStalled); err == nil {
			if !filepath.IsAbs(target) {
				target = filepath.Join(parent, target)
			}
			dirs, dir = append(dirs, wayTo(target, links-1)...), target
		}
	}
	return dirs
}

var (
	deviceName  = regexp.MustCompile(`^(/dev/|(PART)?(UUID|LABEL)=)`)
	octalEscape = regexp.MustCompile(`\\[0-3][0-7]{2}`)
)

// networkDisks lists the mount points of the block devices that fstab(5) marks `_netdev`.
func networkDisks(fstab string) (points []string) {
	for line := range strings.Lines(fstab) {
		f := strings.Fields(line)
		if len(f) < 4 || !deviceName.MatchString(f[0]) || !slices.Contains(strings.Split(f[3], ","), "_netdev") {
			continue
		}
		point := filepath.Clean(octalEscape.ReplaceAllStringFunc(f[1], func(escape string) string {
			code, _ := strconv.ParseUint(escape[1:], 8, 8)
			return string([]byte{byte(code)})
		}))
		// The system itself cannot wait for cardd.
		if filepath.IsAbs(point) && !slices.Contains([]string{"/", "/usr", "/etc", "/var"}, point) {
			points = append(points, point)
		}
	}
	return points
}

// mountUnit escapes a path as systemd.unit(5) describes.
func mountUnit(point string) string {
	var name strings.Builder
	for i, c := range []byte(strings.Trim(point, "/")) {
		switch {
		case c == '/':
			name.WriteByte('-')
		case c >= 'a' && c <= 'z', c >= 'A' && c <= 'Z', c >= '0' && c <= '9', c == ':', c == '_', c == '.' && i > 0:
			name.WriteByte(c)
		default:
			fmt.Fprintf(&name, `\x%02x`, c)
		}
	}
	return name.String() + ".mount"
}
