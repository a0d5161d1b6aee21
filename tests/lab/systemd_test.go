package lab

import (
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/cardd/cardd/internal/testkit/testenv"
	"github.com/cardd/cardd/tests/internal/guest"
	"github.com/cardd/cardd/tests/internal/rig"
)

const (
	// The cardd volume is mounted with nothing but `_netdev`, and its pool is a remote mount too.
	poolMount   = "storage:/ /mnt/nfs nfs4 defaults 0 0\n"
	volumeMount = "LABEL=db /srv/db ext4 _netdev,x-systemd.device-timeout=5min 0 0"

	// hypervisor stands in for libvirt. It writes as it stops, and leaves the flush to the unmount.
	hypervisor = `[Unit]
After=remote-fs.target
[Service]
RemainAfterExit=yes
ExecStart=/bin/sh -c 'systemctl is-active cardd >/run/seen-by-libvirt'
ExecStop=/bin/sh -c 'echo last words >/srv/db/note'
[Install]
WantedBy=multi-user.target
`
	// uplink takes the network down when systemd would.
	uplink = `[Unit]
DefaultDependencies=no
Before=network.target network-online.target shutdown.target
Conflicts=shutdown.target
[Service]
Type=oneshot
RemainAfterExit=yes
ExecStart=/bin/true
ExecStop=/bin/ip link set eth1 down
[Install]
WantedBy=sysinit.target
`
)

// newSystemdHost has the files that the packages install.
func (l *lab) newSystemdHost(t *testing.T) *machine {
	m := l.newMachine("d", 14, "true")
	root := filepath.Join(t.TempDir(), "root")
	rig.Run(t, "qemu-img", "convert", "-O", "raw", guest.LabRootImage(t), root)
	m.options.Disks, m.options.Boot, m.options.Systemd = []string{root}, true, true
	files := m.options.ExtraFiles
	packaged := regexp.MustCompile(`src: ((?:conf|packaging)/\S+), dst: (/usr/lib/[^,}]+)`)
	for _, file := range packaged.FindAllStringSubmatch(readFile(t, filepath.Join(testenv.Root(), "packaging/nfpm.yaml")), -1) {
		files[file[2]] = readFile(t, filepath.Join(testenv.Root(), file[1]))
	}
	files["/usr/bin/cardd"] = readFile(t, rig.Binary(t))
	files["/etc/passwd"] += "cardd:x:926:926::/var/lib/cardd:/bin/false\n"
	files["/etc/group"] = "root:x:0:\ntty:x:5:\ndisk:x:6:\ncardd:x:926:\n"
	files["/etc/machine-id"] = "0123456789abcdef0123456789abcdef\n"
	files["/etc/systemd/journald.conf"] = "[Journal]\nStorage=persistent\nForwardToConsole=yes\nTTYPath=/dev/ttyS1\nReadKMsg=yes\n"
	files["/etc/systemd/system/libvirtd.service"], files["/etc/systemd/system/uplink.service"] = hypervisor, uplink
	return m
}

func (m *machine) shutDown(t *testing.T) {
	t.Helper()
	began := time.Now()
	_, _ = m.try("systemctl poweroff; sleep 300") // the console ends with the guest
	<-m.vm.Ended()
	took := time.Since(began).Round(time.Second)
	if t.Logf("the shutdown took %v", took); took > 80*time.Second {
		t.Error("something ran into systemd's timeout")
	}
	m.powerOff()
}

func systemdBootsAndShutsDown(t *testing.T, l *lab) {
	chosen(t, nfs4)
	for _, m := range l.hosts {
		m.powerOff()
	}
	d := l.newSystemdHost(t)
	t.Cleanup(d.powerOff)
	l.begin(t, d)
	l.server.run(t, "mkdir /data/share/systemd; chown 926 /data/share/systemd")
	d.run(t, `printf %q >/etc/fstab
		rm -r /etc/init.d
		mkdir -p /etc/cardd
		echo '{pool: /mnt/nfs/systemd, cache: {memory: 16MiB}, volumes: [{name: db, size: 32MiB}]}' >/etc/cardd/cardd.yaml
		systemctl daemon-reload
		systemctl enable --now uplink iscsid remote-fs.target
		systemctl enable open-iscsi libvirtd
		systemctl enable --now cardd
		mkfs.ext4 -q -L db $(cardd attach db --at-boot)
		echo '%s' >>/etc/fstab`, poolMount, volumeMount)
	d.shutDown(t)

	before := len(readFile(t, d.options.Log))
	l.boot(t, d)
	d.run(t, `systemctl is-active cardd cardd-attach@db srv-db.mount | grep -c '^active' | grep 3
		retry grep -x active /run/seen-by-libvirt
		for round in 1 2; do systemctl restart cardd; echo $round >/srv/db/data; sync /srv/db/data; done
		retry sh -c 'journalctl -b -u cardd | grep -c "iSCSI session resumed" | grep -x 2'
		if dmesg | grep 'detected conn error'; then exit 1; fi
		head -c 1000000 /dev/urandom >/srv/db/data`)
	sum, _, _ := strings.Cut(d.run(t, "md5sum /srv/db/data"), " ")
	linuxRidesOutAMinute(t, l, d)
	d.shutDown(t)

	journal := readFile(t, d.options.Log)[before:]
	if bad := regexp.MustCompile(`(?i).*(ordering cycle|I/O error|failed unmounting|target is busy|timed out).*`).FindAllString(journal, -1); bad != nil {
		t.Errorf("the journal says:\n%s", strings.Join(bad, "\n"))
	}
	rest := journal
	for _, step := range []string{"Mounted mnt-nfs", "Started cardd.service", "Mounted srv-db", "Unmounted srv-db", "Stopped cardd-attach@db", "Stopped cardd.service", "Unmounted mnt-nfs"} {
		var found bool
		if _, rest, found = strings.Cut(rest, step); !found {
			t.Fatalf("the journal lacks %q at its place", step)
		}
	}
	expectText(t, l.server.run(t, `image=/data/share/systemd/db.img
		! dumpe2fs -h $image | grep needs_recovery || exit 1
		e2fsck -fn $image
		debugfs -R 'cat /note' $image
		debugfs -R 'cat /data' $image | md5sum`), "last words", sum)
}

func linuxRidesOutAMinute(t *testing.T, l *lab, d *machine) {
	l.network.Cut(d.address(), l.server.address())
	defer time.AfterFunc(time.Minute, l.network.Restore).Stop()
	began := time.Now()
	d.run(t, "grep -x 120 /sys/block/sda/device/timeout; sync /srv/db/data")
	if took := time.Since(began); took < time.Minute {
		t.Errorf("a flush succeeded after %v, with the storage away", took)
	}
}

// unitReservesALUN runs the packaged unit on a LUN, with and without the rights that its comment gives.
func unitReservesALUN(t *testing.T, l *lab) {
	chosen(t, lun)
	d := l.newSystemdHost(t)
	t.Cleanup(d.powerOff)
	l.begin(t, d)
	d.run(t, `systemctl start iscsid
		iscsiadm -m discovery -t sendtargets -p $server
		iscsi_login $iqn:single
		clear_reservations /dev/sda
		mkdir -p /etc/cardd /etc/systemd/system/cardd.service.d
		cardd keygen >/etc/cardd/cluster.key
		echo '{cache: {memory: 16MiB}, cluster: {expect: 1}, volumes: [{name: db, backend: /dev/sda}]}' >/etc/cardd/cardd.yaml`)
	// A second node makes the LUN a shared one.
	d.run(t, `mkdir /run/second
		echo '{node: second, data_dir: data, iscsi: {listen: ":3261"}, admin: {listen: ":9261"},
			cluster: {listen: "127.0.0.1:7950", join: [127.0.0.1], key_file: /etc/cardd/cluster.key}}' >/run/second/cardd.yaml
		serve /run/second`)
	restartWithout := func(missing string) (failures string) {
		d.run(t, `(echo [Service]; sed -n 's/^#   //p' /usr/lib/systemd/system/cardd.service | sed 's/%s//') >/etc/systemd/system/cardd.service.d/devices.conf
			systemctl daemon-reload
			systemctl restart cardd`, missing)
		await(t, func() error {
			_, err := d.try("cardd doctor 2>&1 | grep 'second: /dev/sda'")
			return err
		})
		_, failures = d.doctor(t, "/etc/cardd/cardd.yaml")
		return failures
	}
	expectText(t, restartWithout("CAP_SYS_RAWIO"), "on d: /dev/sda does not show who has reserved it", "CAP_SYS_RAWIO")
	if failures := restartWithout("^$"); failures != "" {
		t.Error(failures)
	}
	d.run(t, "retry cardd volume move db d --pin; is_reserved /dev/sda")
}

// unitServesAPool goes from an empty LUN to a mounted clone, with the manual's commands.
func unitServesAPool(t *testing.T, l *lab) {
	chosen(t, lun)
	d := l.newSystemdHost(t)
	t.Cleanup(d.powerOff)
	l.begin(t, d)
	d.run(t, `systemctl start iscsid
		iscsiadm -m discovery -t sendtargets -p $server
		iscsi_login $iqn:small
		clear_reservations /dev/sda
		dd if=/dev/zero of=/dev/sda bs=1M count=2 conv=fsync
		retry sh -c 'ls /dev/disk/by-id/wwn-*'`)
	device := d.run(t, "ls /dev/disk/by-id/wwn-*")
	expectText(t, d.run(t, "cardd pool init %s; cardd init --address %s --memory 16MiB --pool %[1]s", device, d.address()), "systemctl edit cardd")

	// Whoever skips that step is told of it.
	const fix = "lines for block devices"
	d.run(t, "systemctl enable --now cardd; retry sh -c 'cardd status 2>&1 | grep -q \"%s\"'", fix)
	d.refuses(t, fix, "cardd doctor")
	d.refuses(t, fix, "cardd volume create db --size 1GiB")

	_, lines, _ := strings.Cut(readFile(t, filepath.Join(testenv.Root(), "docs/install.md")), "### Block devices")
	d.run(t, `mkdir /etc/systemd/system/cardd.service.d
		echo '%s' >/etc/systemd/system/cardd.service.d/override.conf
		systemctl daemon-reload
		systemctl restart cardd
		/usr/bin/setpriv --reuid cardd --regid cardd --init-groups cardd doctor
		HOME=/home/user /usr/bin/setpriv --reuid 1000 --regid 1000 --clear-groups cardd status
		is_reserved /dev/sda
		[ "$(stat -c %%U /proc/$(systemctl show -P MainPID cardd))" = cardd ]`, regexp.MustCompile("\\[Service][^`]*").FindString(lines))
	d.run(t, `mkdir /run/tree
		echo golden >/run/tree/note
		mkfs.ext4 -q -d /run/tree /run/golden.img 8M
		cardd volume import golden /run/golden.img --read-only
		cardd volume create vm1 --from golden --size 1GiB
		mount -t ext4 $(cardd attach vm1) /mnt
		echo cloned >>/mnt/note
		umount /mnt
		cardd detach vm1
		cardd pool show
		cardd pool check
		systemctl stop cardd`)
	expectText(t, d.run(t, "cardd pool extract %s vm1 /run/vm1.img; debugfs -R 'cat /note' /run/vm1.img", device), "golden\ncloned")
}
