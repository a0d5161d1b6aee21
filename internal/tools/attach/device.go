package attach

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
)

const (
	// commandTimeout outlasts the 75 s for which cardd may hold a command.
	commandTimeout = 120
	// leastRecovery is a node's lease. A write that it forwarded stays valid that long, and must not land after newer ones.
	leastRecovery = 8
)

// Device is an attached volume.
type Device struct {
	// Path is the device to use: the multipath device, or else the first path.
	Path  string   `json:"device"`
	Paths []string `json:"paths"`
	// mapName is the name of the multipath device, if there is one, and mapDir its place in sysfs.
	mapName, mapDir string
	sessions        []session
}

// session is one path, by its directories in sysfs. It has no disk before the kernel's scan.
type session struct{ dir, disk string }

func glob(parts ...string) []string {
	found, _ := filepath.Glob(filepath.Join(parts...))
	return found
}

func read(parts ...string) string {
	data, _ := os.ReadFile(filepath.Join(parts...))
	return strings.TrimSpace(string(data))
}

func (s session) up() bool { return read(s.dir, "state") == "LOGGED_IN" }

// naa is the designator of the volume with that ID, in hex.
func naa(id string) string { return "6" + id[min(1, len(id)):] }

// Find looks in sysfs for the devices of a target's sessions.
func (h Host) Find(target string) (d Device) {
	for _, dir := range glob(h.root, "sys/class/iscsi_session/session*") {
		if read(dir, "targetname") != target {
			continue
		}
		s := session{dir: dir}
		for _, s.disk = range glob(dir, "device/target*/*:0/block/*") {
			d.Paths = append(d.Paths, filepath.Join(h.root, "dev", filepath.Base(s.disk)))
			for _, holder := range glob(s.disk, "holders/dm-*") {
				if strings.HasPrefix(read(holder, "dm/uuid"), "mpath-") {
					d.mapName, d.mapDir = read(holder, "dm/name"), holder
				}
			}
		}
		d.sessions = append(d.sessions, s)
	}
	if d.mapName != "" {
		d.Path = filepath.Join(h.root, "dev/mapper", d.mapName)
	} else if len(d.Paths) > 0 {
		d.Path = d.Paths[0]
	}
	return d
}

// Is checks that every path leads to the volume with that ID, if one is given.
func (d Device) Is(id string) (err error) {
	for _, s := range d.sessions {
		err = cmp.Or(err, s.is(id))
	}
	return err
}

func (s session) is(id string) error {
	if shown := read(s.disk, "device/wwid"); id != "" && s.disk != "" && shown != "naa."+naa(id) {
		return fmt.Errorf("%s is the disk %q, and the volume is naa.%s; check that each portal is of this cluster", filepath.Base(s.disk), shown, naa(id))
	}
	return nil
}

// Numbers has those of the device and of its paths, as in "8:16".
func (d Device) Numbers() (numbers []string) {
	for _, s := range d.sessions {
		if s.disk != "" {
			numbers = append(numbers, read(s.disk, "dev"))
		}
	}
	if d.mapDir != "" {
		numbers = append(numbers, read(d.mapDir, "dev"))
	}
	return numbers
}

// Up counts the sessions that are logged in, and all.
func (d Device) Up() (up, all int) {
	for _, s := range d.sessions {
		if s.up() {
			up++
		}
	}
	return up, len(d.sessions)
}

// Size is in bytes, as the kernel last saw it.
func (d Device) Size() int64 {
	dir := d.mapDir
	for i := 0; dir == "" && i < len(d.sessions); i++ {
		dir = d.sessions[i].disk
	}
	return sizeOf(dir)
}

func sizeOf(dir string) int64 {
	sectors, _ := strconv.ParseInt(read(dir, "size"), 10, 64)
	return sectors * 512
}

// bePatient sets what cardd's udev rule and multipath stanza do, for a host that lacks them.
func (h Host) bePatient(d Device) {
	raise := func(least int, parts ...string) bool {
		now, err := strconv.Atoi(read(parts...))
		return err == nil && now >= 0 && now < least && os.WriteFile(filepath.Join(parts...), []byte(strconv.Itoa(least)), 0) == nil
	}
	hasty := false
	for _, s := range d.sessions {
		if hasty = raise(leastRecovery, s.dir, "recovery_tmo") || hasty; s.disk != "" {
			raise(commandTimeout, s.disk, "device/timeout")
		}
	}
	if hasty {
		h.warn("multipathd gives up on a path in under 8 s, which is unsafe; that is undone for now, but install cardd's multipath.conf as /etc/multipath/conf.d/cardd.conf")
	}
}

// joined reports whether each path is in the multipath device.
func (d Device) joined() bool {
	return d.mapDir != "" && len(glob(d.mapDir, "slaves/*")) >= len(d.sessions)
}
