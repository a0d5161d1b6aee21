// Package guest_test uses cardd from a real Linux guest.
package guest_test

import (
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/cardd/cardd/internal/testkit/testenv"
	"github.com/cardd/cardd/tests/internal/guest"
	"github.com/cardd/cardd/tests/internal/rig"
)

const (
	secret       = "the guest's secret"
	mutualSecret = "the target's secret"
)

// protected is a volume that asks for mutual CHAP, with its secrets beside the config.
var protected = rig.M{
	"name": "db", "backend": "pool/db.img", "size": "64MiB",
	"chap": rig.M{"user": "guest", "secret_file": "guest.secret", "mutual_user": "cardd", "mutual_secret_file": "cardd.secret"},
}

func startCluster(t *testing.T, nodes int, volumes ...rig.M) *rig.Cluster {
	c := rig.New(t, nodes, volumes...)
	rig.Must(t, os.WriteFile(filepath.Join(c.Dir, "guest.secret"), []byte(secret+"\n"), 0o600))
	rig.Must(t, os.WriteFile(filepath.Join(c.Dir, "cardd.secret"), []byte(mutualSecret+"\n"), 0o600))
	return c.Start()
}

// withCardd gives a guest the binary, a config that leads to the node, and the shipped multipath stanza.
func withCardd(t *testing.T, n *rig.Node) map[string]string {
	read := func(path string) string {
		data, err := os.ReadFile(path)
		rig.Must(t, err)
		return string(data)
	}
	config, err := json.Marshal(rig.M{"admin": rig.M{"listen": n.Admin}, "iscsi": rig.M{"listen": n.Portal}, "volumes": []rig.M{protected}})
	rig.Must(t, err)
	return map[string]string{
		"/usr/bin/cardd":                   read(n.Binary),
		"/etc/cardd/cardd.yaml":            string(config),
		"/etc/cardd/guest.secret":          secret + "\n",
		"/etc/cardd/cardd.secret":          mutualSecret + "\n",
		"/etc/multipath/conf.d/cardd.conf": read(filepath.Join(testenv.Root(), "conf", "multipath.conf")),
	}
}

type machine struct {
	*guest.VM
	t *testing.T
}

func (vm machine) prints(want, format string, args ...any) {
	vm.t.Helper()
	if got := vm.Run(format, args...); got != want {
		vm.t.Fatalf("%s\nprinted %q, want %q", format, got, want)
	}
}

func (vm machine) refuses(want, script string) {
	vm.t.Helper()
	if output, err := vm.Try(script); err == nil || !strings.Contains(output, want) {
		vm.t.Fatalf("%s\nwant a failure that says %q, got %v:\n%s", script, want, err, output)
	}
}

// A boot is costly, so this one goes on to use a second volume with open-iscsi.
func TestLinuxBootsFromACloneAndUsesAVolume(t *testing.T) {
	t.Parallel()
	base := rig.M{"name": "debian", "backend": guest.RootImage(t), "format": "qcow2", "read_only": true}
	n := startCluster(t, 1, base, protected).Nodes[0]
	n.Cardd("volume", "create", "vm", "--from", "debian")
	vm := machine{guest.Start(t, guest.Options{Drive: n.URL("vm"), Boot: true, ExtraFiles: withCardd(t, n)}), t}
	vm.prints("/dev/vda ext4", `awk '$2 == "/" { print $1, $3 }' /proc/mounts`)

	writeFilesOverCHAP(vm, n)
	growOnline(vm, n)
	attachOnePath(vm)

	vm.leaveNoteAndStop()
	overlay := n.Volume("vm").Layers[0].Backend
	exported := overlay + ".raw"
	n.Cardd("volume", "export", "vm", exported)
	expectNote(t, exported)
	n.Stop()
	rig.Run(t, "qemu-img", "check", overlay)
}

// The path of docs/pools.md, with each step on another node.
func TestLinuxBootsFromAnImportOnADevice(t *testing.T) {
	t.Parallel()
	c := rig.New(t, 3).On(rig.File).Start()
	c.Node("a").Cardd("volume", "import", "debian", guest.RootImage(t), "--read-only")
	c.Node("b").Cardd("volume", "create", "vm", "--from", "debian", "--size", "20GiB")
	vm := machine{guest.Start(t, guest.Options{Drive: c.Node("c").URL("vm"), Boot: true}), t}
	vm.prints("/dev/vda ext4", `awk '$2 == "/" { print $1, $3 }' /proc/mounts`)
	vm.leaveNoteAndStop()
	c.Node("a").AwaitSoundPool()

	for _, n := range c.Nodes {
		n.Kill()
	}
	extracted := filepath.Join(c.Dir, "vm.raw")
	rig.Run(t, c.Node("a").Binary, "pool", "extract", c.Image, "vm", extracted)
	expectNote(t, extracted)
}

func (vm machine) leaveNoteAndStop() {
	vm.Run("echo written by the guest >/note; sync; fsfreeze --freeze /")
	vm.Stop()
}

func expectNote(t *testing.T, image string) {
	t.Helper()
	rig.Run(t, guest.Sbin("e2fsck"), "-fn", image)
	if note := rig.Run(t, guest.Sbin("debugfs"), "-R", "cat /note", image); !strings.Contains(note, "written by the guest") {
		t.Errorf("the clone lacks the guest's file: %s", note)
	}
}

func writeFilesOverCHAP(vm machine, n *rig.Node) {
	target := rig.Target("db")
	if found := vm.Run("iscsi_discover %s", n.Portal); !strings.Contains(found, n.Portal+",1 "+target) {
		vm.t.Fatalf("discovery found:\n%s", found)
	}
	vm.refuses("authorization failure", "iscsi_chap "+target+" guest not-the-right-secret; iscsi_login "+target)
	vm.Run(`iscsi_chap %[1]s guest %[2]q cardd %[3]q
		iscsi_login %[1]s
		mkfs.ext4 -q $(iscsi_disks %[1]s)
		mount $(iscsi_disks %[1]s) /mnt
		for blocks in 1 7 64 1000 5000; do dd if=/dev/urandom of=/mnt/$blocks bs=1021 count=$blocks; done
		md5sum /mnt/[0-9]* >/run/sums
		umount /mnt
		iscsi_logout %[1]s`, target, secret, mutualSecret)
	n.Cardd("cache", "drop", "db")
	vm.Run(`iscsi_set %[1]s 'node.conn[0].iscsi.HeaderDigest' CRC32C
		iscsi_set %[1]s node.session.auth.chap_algs SHA256
		iscsi_login %[1]s
		e2fsck -fn $(iscsi_disks %[1]s)
		mount $(iscsi_disks %[1]s) /mnt
		md5sum -c /run/sums
		sg_seek --pre-fetch --immed --lba=2048 --num-blocks=16 $(iscsi_disks %[1]s)`, target)
}

func growOnline(vm machine, n *rig.Node) {
	n.Cardd("volume", "resize", "db", "96MiB")
	// Linux reports the unit attention, and leaves the rescan to udev or the user.
	vm.Run(`disk=$(iscsi_disks %s)
		dd if=$disk of=/dev/null count=8 iflag=direct
		dmesg | grep 'Capacity data has changed'
		echo 1 >/sys/block/${disk#/dev/}/device/rescan
		resize2fs $disk
		md5sum -c /run/sums`, rig.Target("db"))
	vm.prints("100663296", "blockdev --getsize64 $(iscsi_disks %s)", rig.Target("db"))
}

func attachOnePath(vm machine) {
	vm.refuses("unmount it first", "cardd detach db")
	vm.Run("umount /mnt; cardd detach db")
	vm.refuses("", "iscsi_disks "+rig.Target("db"))
	vm.Run("mount $(cardd attach db) /mnt; md5sum -c /run/sums; umount /mnt; cardd detach db")
	vm.Run(`cardd attach db --print | sh -e
		retry iscsi_disks %[1]s
		e2fsck -fn $(iscsi_disks %[1]s)
		cardd detach db --print | sh -e`, rig.Target("db"))
	vm.refuses("", "iscsi_disks "+rig.Target("db"))
}

// onePathThroughMaintenance restarts and drains the only node that Linux is logged in to.
func onePathThroughMaintenance(vm machine, a, b *rig.Node) {
	connectedTo := func(n *rig.Node) {
		vm.t.Helper()
		vm.Run(`await_writes 3; retry sh -c "iscsiadm -m session -P 1 | grep 'Current Portal: %s'"; await_writes 3`, n.Portal)
	}
	vm.Run(`dmesg -c >/dev/null
		rm /run/stop /run/writer.status
		iscsi_discover %[2]s
		iscsi_chap %[1]s guest %[3]q cardd %[4]q
		iscsiadm -m node -T %[1]s -p %[2]s --login
		retry iscsi_disks %[1]s
		mount -t ext4 -o errors=remount-ro $(iscsi_disks %[1]s) /mnt
		keep_writing >/run/writer.log 2>&1 &
		await_writes 3`, rig.Target("db"), a.Portal, secret, mutualSecret)
	a.Stop()
	a.Start()
	connectedTo(a)
	if logins := a.Metric("cardd_iscsi_logins_total"); logins != 0 {
		vm.t.Errorf("Linux had to log in %v times after a restart", logins)
	}

	b.Cardd("volume", "move", "db", b.Name)
	b.Cardd("node", "drain", a.Name)
	a.Stop()
	connectedTo(b)
	a.Start()
	b.Cardd("node", "drain", a.Name, "--undo")
	connectedTo(a)
	vm.Run("stop_writing; umount /mnt; mount -t ext4 $(iscsi_disks %s) /mnt; md5sum -cs /run/sums; umount /mnt", rig.Target("db"))
	vm.prints("", `dmesg | grep -iE 'I/O error|EXT4-fs (error|warning)' || true`)
}

func TestMultipathOutlivesTheOwner(t *testing.T) {
	t.Parallel()
	c := startCluster(t, 3, protected)
	a, b := c.Node("a"), c.Node("b")
	a.Cardd("volume", "move", "db", "a", "--pin")
	vm := machine{guest.Start(t, guest.Options{ExtraFiles: withCardd(t, b)}), t}
	vm.Run("iscsid; multipath_start")
	vm.Run("cardd attach db; multipath_wait 3")
	vm.prints("/dev/mapper/mpatha", "cardd attach db") // safe to repeat
	// Node c is left to give the quorum.
	vm.Run("iscsiadm -m node -T %s -p %s --logout; multipath_wait 2", rig.Target("db"), c.Node("c").Portal)
	vm.Run("retry multipath_prefers %s", a.Portal)
	vm.Run(`mkfs.ext4 -q /dev/mapper/mpatha
		mount -o errors=remount-ro /dev/mapper/mpatha /mnt
		keep_writing >/run/writer.log 2>&1 &
		await_writes 5`)

	a.Kill()
	vm.Run("await_writes 5; retry multipath_prefers %s", b.Portal)
	a.Start()
	vm.Run("multipath_wait 2")
	b.Cardd("volume", "move", "db", "a", "--pin")
	vm.Run("retry multipath_prefers %s; await_writes 5", a.Portal)

	vm.refuses("in use", "cardd detach db")
	vm.Run("stop_writing; umount /mnt")
	b.Cardd("cache", "drop")
	vm.Run(`echo 3 >/proc/sys/vm/drop_caches
		e2fsck -fn /dev/mapper/mpatha
		mount /dev/mapper/mpatha /mnt
		md5sum -cs /run/sums
		umount /mnt`)
	// The dead path reports errors of its own, which must not reach the map.
	vm.prints("", `dmesg | grep -iE 'error.*dm-0|dm-0.*error|EXT4-fs (error|warning)' || true`)
	vm.Run("cardd detach db; retry test ! -e /dev/mapper/mpatha")
	vm.refuses("", "iscsi_disks "+rig.Target("db"))

	// multipathd knows the volume by now, and would race the mount for its one path.
	vm.Run("multipathd shutdown; retry sh -c '! pidof multipathd'")
	onePathThroughMaintenance(vm, a, b)
}
