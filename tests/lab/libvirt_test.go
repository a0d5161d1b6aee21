package lab

import (
	"encoding/json"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/testkit/testenv"
	"github.com/cardd/cardd/tests/internal/guest"
	"github.com/cardd/cardd/tests/internal/rig"
)

const (
	domainXML = `<domain type='qemu'>
  <name>vm1</name>
  <memory unit='MiB'>384</memory>
  <os><type arch='x86_64'>hvm</type><kernel>%s</kernel><initrd>%s</initrd><cmdline>%s</cmdline></os>
  <features><acpi/></features>
  <devices>
    %s
    <serial type='unix'><source mode='connect' path='%s'/></serial>
    <controller type='usb' model='none'/>
    <memballoon model='none'/>
    <rng model='virtio'><backend model='random'>/dev/urandom</backend></rng>
  </devices>
</domain>`

	// verifier reads the newest files from the disk again and again, and notes any that differs.
	verifier = `until [ -e /run/stop ]; do
		tail -n 3 /run/sums | while read -r sum file; do
			[ "$(dd if=$file bs=32k iflag=direct status=none | md5sum | cut -c-32)" = $sum ] || echo $file >>/run/wrong
		done
		sleep 0.5
	done
	touch /run/verified`
)

// manual returns the one example of docs/attach.md that holds some words.
func manual(t *testing.T, words string) string {
	t.Helper()
	page := readFile(t, filepath.Join(testenv.Root(), "docs", "attach.md"))
	examples := slices.DeleteFunc(regexp.MustCompile("(?s)```sh\n(.*?)\n```").FindAllStringSubmatch(page, -1),
		func(example []string) bool { return !strings.Contains(example[1], words) })
	if len(examples) != 1 {
		t.Fatalf("%d examples of the manual have %q", len(examples), words)
	}
	return examples[0][1]
}

// domain is the VM vm1, on the host that runs it now.
type domain struct {
	*guest.VM
	t        *testing.T
	host     *vmHost
	consoles *net.UnixListener
}

func libvirtFollowsTheManual(t *testing.T, l *lab) {
	for _, m := range append([]*machine{l.server}, l.hosts...) {
		m.powerOff()
	}
	c := rig.New(t, 3, rig.M{"name": "debian", "backend": guest.RootImage(t), "format": "qcow2", "read_only": true})
	a, b := startVMHosts(t, c)
	step := func(name string) { t.Logf("%s %s", time.Now().Format(time.TimeOnly), name) }

	step("boot from a clone")
	vm := bootFromAClone(t, a, b)
	vm.Run("keep_writing >/run/writer.log 2>&1 &\nawait_writes 3\n(%s) >/run/verifier.log 2>&1 &", verifier)
	step("add disks")
	vm.takesMoreDisks()
	step("grow")
	vm.grows()
	step("migrate")
	vm.migrates(b)
	step("restart the node")
	vm.outlivesItsNode()
	step("fill the pool")
	vm.waitsForRoom(c.Pool)
	step("migrate back")
	vm.migrates(a)
	step("fail a read")
	vm.waitsForARead(c)
	step("check")
	vm.Run(`stop_writing; sync; echo 3 >/proc/sys/vm/drop_caches
		md5sum -c -s /run/sums; dd if=/large bs=1M skip=299 | cmp - /run/data
		retry test -e /run/verified; [ ! -e /run/wrong ]
		if dmesg | grep -E 'I/O error|EXT4-fs error'; then false; fi; fsfreeze --freeze /`)
	a.run("virsh destroy vm1")
	if v := a.volume("vm1"); v.Holder != "" {
		t.Errorf("%s holds the volume of a VM that is off", v.Holder)
	}
	a.run("cardd volume export vm1 %[1]s/vm1.raw; e2fsck -fn %[1]s/vm1.raw", c.Pool)
	step("QEMU alone")
	qemuAloneFollowsTheManual(b)
}

func (h *vmHost) volume(name string) (v api.Volume) {
	h.t.Helper()
	rig.Must(h.t, json.Unmarshal([]byte(h.Cardd("volume", "show", name, "--json")), &v))
	return v
}

func bootFromAClone(t *testing.T, a, b *vmHost) *domain {
	a.run("%s", manual(t, "--from debian"))
	for _, h := range []*vmHost{a, b} {
		h.run("echo 'the secret of vm1' >vm1.secret; echo 'the secret of cardd' >cardd.secret")
	}
	a.run(`cardd volume set vm1 --attach exclusive --chap-user vm1 --chap-secret-file vm1.secret \
		--chap-mutual-user cardd --chap-mutual-secret-file cardd.secret`)

	socket := filepath.Join(a.dir, "console")
	consoles, err := net.ListenUnix("unix", &net.UnixAddr{Name: socket})
	rig.Must(t, err)
	t.Cleanup(func() { _ = consoles.Close() })
	kernel := guest.KernelFor(t, guest.Options{Boot: true})
	definition := fmt.Sprintf(domainXML, kernel.Image, kernel.Initramfs, kernel.CommandLine, a.Cardd("volume", "show", "vm1", "--libvirt"), socket)
	rig.Must(t, os.WriteFile(filepath.Join(a.dir, "vm1.xml"), []byte(definition), 0o600))
	a.run("virsh define --validate vm1.xml")
	a.run("%s", manual(t, "secret-define"))
	b.run("%s", manual(t, "secret-define"))
	a.run("virsh start vm1")

	vm := &domain{t: t, consoles: consoles}
	vm.arrives(a)
	if output, err := vm.Await(); err != nil {
		t.Fatalf("boot: %v\n%s", err, output)
	}
	vm.Run(`grep '^/dev/vda / ext4' /proc/mounts; [ "$(cat /sys/block/vda/serial)" = %.20s ]`, a.volume("vm1").ID)
	return vm
}

// arrives takes the console of the QEMU that a host has just started.
func (vm *domain) arrives(h *vmHost) {
	rig.Must(vm.t, vm.consoles.SetDeadline(time.Now().Add(time.Minute)))
	console, err := vm.consoles.Accept()
	rig.Must(vm.t, err)
	vm.t.Cleanup(func() { _ = console.Close() })
	vm.VM, vm.host = guest.OnConsole(vm.t, console, h.libvirtd), h
}

// takesMoreDisks adds one with 4096-byte sectors, and a read-only one through IPv6. They migrate too.
func (vm *domain) takesMoreDisks() {
	vm.host.run("cardd volume create db --size 64MiB --sector-size 4096\n%s", manual(vm.t, "attach-device"))
	vm.Run(`retry test -b /dev/vdb; [ $(blockdev --getss /dev/vdb) = 4096 ]
		head -c 1048576 /dev/urandom >/run/data; dd if=/run/data of=/dev/vdb bs=1M oflag=direct conv=fsync
		dd if=/dev/vdb bs=1M count=1 iflag=direct | cmp - /run/data
		blkdiscard /dev/vdb; dd if=/dev/vdb bs=1M count=1 iflag=direct | cmp -n 1048576 - /dev/zero`)
	vm.host.run(`cardd volume show debian --libvirt --dev vdc --portal '[::1]:3260' >debian.xml
		virsh attach-device vm1 debian.xml --persistent
		virsh dumpxml vm1 --inactive >all.xml; virsh define --validate all.xml`)
	vm.Run("retry test -b /dev/vdc; [ $(blockdev --getro /dev/vdc) = 1 ]; dumpe2fs -h /dev/vdc")
}

func (vm *domain) grows() {
	const size = "512MiB"
	vm.host.refuses("Cannot grow", "virsh blockresize vm1 vda "+size)
	vm.Run("[ $(($(stat -fc '%%b * %%S' /))) -lt $((300 << 20)) ]") // filling it to find out would fail the writer
	vm.host.run("%s", strings.ReplaceAll(manual(vm.t, "blockresize"), "20GiB", size))
	vm.Run(`grown() { [ $(blockdev --getsize64 /dev/vda) = $((512 << 20)) ]; }; retry grown; resize2fs /dev/vda
		fallocate -l 300M /large; dd if=/run/data of=/large bs=1M seek=299 conv=notrunc,fsync
		dd if=/large bs=1M skip=299 iflag=direct | cmp - /run/data
		await_writes 3`)
}

func (vm *domain) migrates(to *vmHost) {
	from := vm.host
	from.run("%s --migrateuri tcp://%s", strings.Replace(manual(vm.t, "virsh migrate"), "qemu+ssh://host2/system", "'"+to.uri()+"'", 1), to.address)
	vm.arrives(to)
	vm.Run("await_writes 10")
	holder := "iqn.2008-11.org.linux-kvm:" + to.run("virsh domuuid vm1")
	await(vm.t, func() error {
		v := to.volume("vm1")
		if v.Holder != holder {
			vm.t.Fatalf("the holder is %q, want %s", v.Holder, holder)
		}
		if v.Owner != to.Name || len(v.Sessions) != 1 || v.Sessions[0].Node != to.Name {
			return fmt.Errorf("the volume has not followed to %s: its owner is %s, with the sessions %v", to.Name, v.Owner, v.Sessions)
		}
		return nil
	})
	from.refuses("Authorization failure", "qemu-img info --object secret,id=chap,data='the secret of vm1' --image-opts "+
		"driver=iscsi,transport=tcp,portal=127.0.0.1,target="+rig.Target("vm1")+",user=vm1,password-secret=chap")
	vm.Run("await_writes 10")
}

func (vm *domain) outlivesItsNode() {
	h := vm.host
	before := h.volume("vm1").Sessions
	h.Stop()
	h.Launch()
	h.awaitNode()
	vm.Run("await_writes 10")
	if after := h.volume("vm1").Sessions; !slices.Equal(before, after) {
		vm.t.Errorf("the sessions were %v before the restart, and are %v", before, after)
	}
	h.Kill()
	h.Launch()
	h.awaitNode()
	vm.Run("await_writes 10")
}

func (vm *domain) waitsForRoom(pool string) {
	h := vm.host
	h.refuses("No space left", "cat /dev/zero >"+pool+"/ballast")
	h.await("virsh domstate vm1 --reason | grep 'paused (I/O error)'")
	rig.Must(vm.t, contains(h.run("virsh domblkerror vm1"), "vda: no space"))
	h.run("rm %s/ballast; virsh resume vm1", pool)
	vm.Run("await_writes 10")
}

func (vm *domain) waitsForARead(c *rig.Cluster) {
	h := vm.host
	rig.Spawn(vm.t, filepath.Join(h.dir, "nbdkit.log"), h.command(
		"exec nbdkit -f -i "+h.address+" --filter=error data '0x41*67108864' error-pread-rate=100% error-pread-file=$PWD/broken")...)
	h.await("qemu-img info nbd://" + h.address)
	for _, n := range c.Nodes {
		n.Config["volumes"] = append(n.Config["volumes"].([]rig.M), rig.M{"name": "flaky", "backend": "nbd://" + h.address + ":10809", "read_only": true})
		n.Reload()
	}
	h.await("cardd volume show flaky | grep online")
	h.run("cardd volume show flaky --libvirt --dev vdd >flaky.xml; virsh attach-device vm1 flaky.xml")
	vm.Run("retry test -b /dev/vdd")
	h.run("touch broken")
	// The guest's console stops with it, so the repair runs beside the read.
	repair := rig.Spawn(vm.t, filepath.Join(h.dir, "repair.log"), h.command(
		"until virsh domstate vm1 --reason | grep 'paused (I/O error)'; do sleep 0.5; done; virsh domblkerror vm1; rm broken; virsh resume vm1")...)
	vm.Run("dd if=/dev/vdd bs=4k skip=8000 count=1 iflag=direct | grep -q AAAA; await_writes 10")
	if repair.ExitCode() != 0 || !strings.Contains(repair.Log(), "vdd: ") {
		vm.t.Errorf("the read did not pause the VM:\n%s", repair.Log())
	}
}

func qemuAloneFollowsTheManual(h *vmHost) {
	h.run("mkfifo monitor")
	qemu := rig.Spawn(h.t, filepath.Join(h.dir, "qemu.log"), h.command(
		strings.Replace(manual(h.t, "qemu-system-x86_64"), "qemu-system", "exec qemu-system", 1)+" -S -nodefaults -display none -monitor stdio <>monitor")...)
	h.await("cardd volume show vm1 | grep iqn.2008-11.org.linux-kvm:vm1")
	h.run(`cardd volume resize vm1 1GiB
		printf '%%s\n' 'block_resize virtio0 1G' 'qemu-io virtio0 "write -P 7 1023M 1M"' 'qemu-io virtio0 "read -P 7 1023M 1M"' quit >monitor`)
	if code, log := qemu.ExitCode(), qemu.Log(); code != 0 || strings.Contains(log, "failed") || !strings.Contains(log, "read 1048576/1048576") {
		h.t.Errorf("QEMU ended with %d:\n%s", code, log)
	}
}
