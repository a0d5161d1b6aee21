package csi

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"

	"github.com/cardd/cardd/internal/testkit/testenv"
	"github.com/cardd/cardd/internal/tools/initiator"
	"github.com/cardd/cardd/tests/internal/rig"
)

func writer(kind string, flags ...string) *csi.VolumeCapability {
	return capability(csi.VolumeCapability_AccessMode_SINGLE_NODE_WRITER, kind, flags...)
}

func TestHosts(t *testing.T) {
	if !*withGuests {
		t.Skip("SKIPPED: `make lab` runs these")
	}
	for name, test := range map[string]func(*testing.T){
		"Sanity": sanityInAGuest, "Formatting": dataIsNeverFormatted, "Fencing": whatAFencedHostHadCachedNeverLands,
		"RawAndReadOnly": rawAndReadOnlyVolumes, "DriverKilled": aHostsCallsOutliveAKillOfTheDriver, "FencedHostLetsGo": aFencedHostLetsGo,
	} {
		t.Run("CSI"+name, func(t *testing.T) {
			t.Parallel()
			test(t)
		})
	}
}

func sanityInAGuest(t *testing.T) {
	for _, c := range []struct {
		access, focus string
		multipath     bool
		least         int
	}{{"mount", "", false, 95}, {"block", "Node Service", true, 24}} {
		t.Run(c.access, func(t *testing.T) {
			d := start(t, 3)
			h := startHost(d, "one", c.multipath, "--api", d.api, "--token-file", "/token")
			output, err := h.Try(fmt.Sprintf(`csi-sanity -csi.endpoint /run/csi.sock -csi.testnodevolumeattachlimit -csi.testvolumeaccesstype %s -ginkgo.focus '%s' \
				-csi.testvolumeparameters /class -csi.testvolumemutableparameters /mutable -ginkgo.no-color -ginkgo.json-report /run/report`, c.access, c.focus))
			if err != nil {
				t.Errorf("%v:\n%s", err, output)
			}
			checkReport(t, []byte(h.Run("cat /run/report")), c.least)
			h.expectNothing()
			d.expectNothing()
		})
	}
}

// The guest has multipathd, and not cardd's stanza.
func TestAFileSystemOutlivesANode(t *testing.T) {
	t.Parallel()
	d := start(t, 3)
	h, victim := startHost(d, "a", true), d.cluster.Nodes[0]
	checks := params{"ext4": "e2fsck -fn", "xfs": "xfs_repair -n"}
	pods := map[string]*claimed{}
	for kind := range checks {
		published := time.Now()
		pods[kind] = h.claim(d.create(request(kind, 320*mib, writer(kind), params{"write": "back", "flush": "journal"})), writer(kind, "noatime")).up()
		h.Run(`cd /run/pod/%[1]s; grep -q "^/dev/mapper/.* $PWD %[1]s rw,noatime" /proc/mounts; head -c 1000000 /dev/urandom | tee /run/%[1]s.first >first; sync`, kind)
		// A move holds for 30 s. After that, the probes of a slow guest can draw the volume to another path.
		if v := d.cardd.Volume(kind); v.Owner != victim.Name && time.Since(published) < 30*time.Second || len(v.Sessions) != 3 {
			t.Fatalf("the owner is %s, and the sessions are %v", v.Owner, v.Sessions)
		}
		d.cardd.Cardd("volume", "move", kind, victim.Name)
	}
	h.Run("mount --bind /run/pod/ext4 /mnt; keep_writing >/run/writer.log 2>&1 & await_writes 3")
	victim.Kill()
	h.Run("await_writes 3; stop_writing; umount /mnt")

	for kind, pod := range pods {
		snapshot := d.snapshot(kind, kind+"-monday", nil).SnapshotId
		if health := pod.health(); health != "PathDown" {
			t.Errorf("with a node down, the health is %q", health)
		}
		pod.grow(640 * mib)
		pod.expectSize(640 * mib)
		h.Run("echo later >%s/second; sync", pod.path())

		restored := h.claim(d.create(from(snapshot, request(kind+"-restored", 1024*mib, writer(kind), nil))), writer(kind)).up()
		restored.expectSize(1024 * mib)
		h.Run("cmp /run/%s.first %s/first; [ ! -e %[2]s/second ]", kind, restored.path())
		restored.down()
		must(d.DeleteSnapshot(d.ctx, &csi.DeleteSnapshotRequest{SnapshotId: snapshot}))(t)
	}

	victim.Start()
	h.Run("retry multipath_has 6; mount --bind /run/pod/ext4 /mnt; echo 3 >/proc/sys/vm/drop_caches; md5sum -cs /run/sums; umount /mnt")
	h.Run(`patient() { ! grep -qvx 8 /sys/class/iscsi_session/*/recovery_tmo; }; retry patient`)
	for kind, pod := range pods {
		if health := pod.health(); health != "" {
			t.Errorf("with all nodes up, the health is %q", health)
		}
		pod.down()
		for _, name := range []string{kind, kind + "-restored"} {
			device := h.claim(&csi.Volume{VolumeId: name}, raw).up()
			h.Run("%s %s", checks[kind], device.path())
			device.down()
			d.delete(name)
		}
	}
	h.expectNothing()
	d.expectNothing()
}

func dataIsNeverFormatted(t *testing.T) {
	d := start(t, 1)
	h, data := startHost(d, "one", false), rig.Random(1, 4096)

	// One block of no known kind, far into a volume that would take hours to read.
	far := d.create(request("far", 1<<40, raw, nil))
	d.use("far", func(s *initiator.Session) { rig.Write(t, s, data, 1<<39) })
	fails(h.claim(far, mounted).stage())(t, codes.FailedPrecondition, "data of no known kind")
	h.expectNothing()
	d.unpublish("far", "one")
	d.use("far", func(s *initiator.Session) {
		rig.Expect(t, s, data, 1<<39)
		rig.Expect(t, s, make([]byte, mib), 0)
	})

	// A file system of another kind, and then one that has lost its superblock while it was published.
	db := h.claim(d.create(request("db", 320*mib, mounted, params{"blockSize": "2048"})), mounted).up()
	h.Run("[ $(stat -fc %%S %s) = 2048 ]; echo precious >%[1]s/file", db.path())
	must(db.unpublishAt(db.path()))(t)
	must(db.unstage())(t)
	db.as = writer("xfs")
	fails(db.stage())(t, codes.FailedPrecondition, "holds ext4")
	db.as = raw
	h.Run("dd if=/dev/zero of=%s bs=64k count=1 conv=notrunc,fsync", db.up().path())
	must(db.unpublishAt(db.path()))(t)
	must(db.unstage())(t)
	db.as = mounted
	fails(db.stage())(t, codes.FailedPrecondition, "data of no known kind")

	// A mkfs that is cut off with its driver begins again.
	for program, kind := range (params{"mke2fs": "ext4", "mkfs.xfs": "xfs"}) {
		pod := h.claim(d.create(request(kind, 320*mib, writer(kind), nil)), writer(kind))
		h.Run(`printf '#!/bin/sh\n/usr/sbin/%[1]s "$@"\ndd if=/dev/urandom of=$(ls /dev/sd?) bs=64k count=1 conv=fsync\nrm $0\nkill -9 $PPID\n' >/traps/%[1]s; chmod +x /traps/%[1]s`, program)
		fails(pod.stage())(t, codes.Unavailable, "")
		h.Run("driver")
		h.Run("echo precious >%s/file", pod.up().path())
		pod.down()
		h.Run("grep -q precious %s/file", h.claim(&csi.Volume{VolumeId: kind}, writer("")).up().path())
		pod.down()
	}
	h.expectNothing()
}

func whatAFencedHostHadCachedNeverLands(t *testing.T) {
	for _, variant := range []string{"OnePath", "Multipath", "MultipathAndAKill"} {
		t.Run(variant, func(t *testing.T) {
			d, multipath := start(t, 3), variant != "OnePath"
			one, two := startHost(d, "one", multipath), startHost(d, "two", false)
			if multipath {
				one.Run(`printf 'overrides {\n no_path_retry queue\n}\n' >>/etc/multipath.conf; multipathd reconfigure`)
			}
			v := d.create(request("db", 64*mib, mounted, nil))
			first := one.claim(v, mounted).up()
			first.fenceDuringAWrite()

			second := two.claim(v, mounted).up()
			two.Run("grep -q first %s/file; echo newer | dd of=%[1]s/file conv=notrunc", second.path())
			second.down()

			// The pod comes back to the first host, whose kubelet has cleared nothing away.
			again := one.claim(v, mounted)
			one.Run("ip link set eth0 up; ip route replace 127.0.0.0/8 via 127.0.0.1")
			testenv.Eventually(t, func() error {
				if health := first.health(); !strings.Contains(health, "NoPath") {
					return fmt.Errorf("the health is %q", health)
				}
				return nil
			})
			one.Run("umount -l %s", first.path())
			switch variant {
			case "OnePath": // the first try fails when the former session is gone already
				one.Run(`printf '#!/bin/sh\nrm $0\nexit 1\n' >/traps/mount; chmod +x /traps/mount`)
			case "MultipathAndAKill": // while the writes still queue, and the kubelet then unstages
				one.Run(`printf '#!/bin/sh\nrm $0\nkill -9 $PPID\n' >/traps/multipathd; chmod +x /traps/multipathd`)
				fails(again.stage())(t, codes.Unavailable, "")
				one.Run("driver")
				testenv.Eventually(t, func() error {
					_, err := again.unstage()
					return err
				})
			}
			testenv.Eventually(t, func() error {
				call := again.stage
				if !multipath { // a kubelet may take it for staged still
					call = func() (any, error) { return again.publishAt(again.path(), false) }
				}
				_, err := call()
				return err
			})
			one.Run("sync; echo 3 >/proc/sys/vm/drop_caches; grep -q newer %s/file", again.up().path())
			again.down()
			one.expectNothing()
			two.Run("e2fsck -fn %s", two.claim(v, raw).up().path())
		})
	}
}

// The pod stays elsewhere, so the host's kubelet clears the volume away while it is still shut out.
func aFencedHostLetsGo(t *testing.T) {
	for _, multipath := range []bool{false, true} {
		t.Run(fmt.Sprint("multipath=", multipath), func(t *testing.T) {
			d := start(t, 3)
			h := startHost(d, "one", multipath)
			v := d.create(request("db", 64*mib, mounted, nil))
			pod := h.claim(v, mounted).up()
			h.Run("for s in /sys/class/iscsi_session/*; do echo 8 >$s/recovery_tmo; done") // and not two minutes
			pod.fenceDuringAWrite()
			h.Run("ip link set eth0 up; ip route replace 127.0.0.0/8 via 127.0.0.1; retry test -s /run/dd.status; [ $(cat /run/dd.status) != 0 ]")
			pod.down()
			h.expectNothing()
			h.Run("grep -q first %s/file", h.claim(v, mounted).up().path())
		})
	}
}

// fenceDuringAWrite leaves the host cut off.
func (c *claimed) fenceDuringAWrite() {
	c.d.t.Helper()
	c.Run(`echo first >%s/file; sync; ip link set eth0 down
		(set +e; echo stale | dd of=%[1]s/file conv=notrunc,fsync; echo $? >/run/dd.status) >/dev/null 2>&1 &`, c.path())
	c.d.unpublish(c.id, c.name)
}

func rawAndReadOnlyVolumes(t *testing.T) {
	d := start(t, 1)
	h := startHost(d, "one", false)
	disk := h.claim(d.create(request("disk", 16*mib, shared, nil)), shared).up()
	h.Run("echo hello | dd of=%s conv=fsync; [ $(cat /sys/block/sd?/device/timeout) = 120 ]", disk.path())
	disk.grow(32 * mib)
	h.Run("[ $(blockdev --getsize64 %s) = %d ]", disk.path(), 32*mib)
	disk.expectSize(32 * mib)
	fails(disk.publishAt("/run/pod/reader", true))(t, codes.FailedPrecondition, "read-only")
	fails(disk.unstage())(t, codes.FailedPrecondition, disk.path())
	must(disk.unpublishAt(disk.path()))(t)
	must(disk.publishAt(disk.path(), true))(t)
	h.Run("head -c 5 %s | grep -q hello; if echo bye | dd of=%[1]s conv=fsync; then false; fi", disk.path())
	disk.down()

	v := d.create(request("files", 16*mib, mounted, nil))
	files := h.claim(v, writer("ext4", "nonsense"))
	fails(files.stage())(t, codes.Internal, "mount")
	h.expectNothing()
	files.as = writer("ext4", "nosuid,discard")
	must(files.up().publishAt("/run/pod/a reader", true))(t)
	h.Run("echo hello >%s/file; grep -q hello '/run/pod/a reader/file'; grep -q 'reader ext4 ro,nosuid.*discard' /proc/mounts", files.path())
	fails(files.publishAt("/run/pod/a reader", false))(t, codes.AlreadyExists, "another way")
	files.as.AccessMode.Mode = csi.VolumeCapability_AccessMode_SINGLE_NODE_SINGLE_WRITER
	must(files.publishAt(files.path(), false))(t) // the other mount might be a subPath of the same pod
	must(files.unpublishAt("/run/pod/a reader"))(t)
	files.down()

	readers := h.claim(v, capability(csi.VolumeCapability_AccessMode_MULTI_NODE_READER_ONLY, "ext4"))
	before := d.cardd.Volume("files").IO.Writes
	h.Run("grep -q hello %s/file; if touch %[1]s/other; then false; fi", readers.up().path())
	readers.down()
	if writes := d.cardd.Volume("files").IO.Writes - before; writes != 0 {
		t.Errorf("a reader wrote %d times", writes)
	}
	h.expectNothing()

	// A volume that was attached by hand on this host is not the driver's to take or to end.
	d.cardd.Cardd("volume", "create", "other", "--size", "1MiB", "--label", "cluster=k8s")
	h.Run("iscsi_discover %s; iscsi_login %s", d.cardd.Portal, rig.Target("other"))
	fails(d.publish("other", "one", raw))(t, codes.FailedPrecondition, "attached by")
	(&claimed{host: h, id: "other"}).down()
	h.Run("dd if=/dev/zero of=$(iscsi_disks %s) bs=4k count=1 oflag=direct", rig.Target("other"))
}

func aHostsCallsOutliveAKillOfTheDriver(t *testing.T) {
	d := start(t, 2)
	h := startHost(d, "one", true)
	v := d.create(request("db", 32*mib, mounted, nil))
	// Each program that the driver runs counts down, and at zero kills it when it has done its work.
	h.Run(`cat >/traps/trap <<-'END'
		#!/bin/sh
		$(ls /usr/sbin/${0##*/} /usr/bin/${0##*/} 2>/dev/null | sort -r | head -n 1) "$@"
		status=$? left=$(($(cat /run/left) - 1))
		echo $left >/run/left
		[ $left != 0 ] || kill -9 $PPID
		exit $status
		END
		chmod +x /traps/trap; for p in iscsiadm multipath multipathd mke2fs e2fsck mount; do ln -s trap /traps/$p; done`)
	cut := func(after int, call func() (any, error)) (killed bool) {
		t.Helper()
		h.Run("echo %d >/run/left", after)
		_, err := call()
		if killed = h.Run("[ $(cat /run/left) -gt 0 ] || { retry test ! -e /proc/$(cat /run/driver.pid)/exe; driver; echo killed; }; echo -1 >/run/left") != ""; !killed {
			rig.Must(t, err)
		}
		return killed
	}
	for after, killed := 1, true; killed; after++ {
		pod := h.claim(v, mounted)
		killed = cut(after, pod.stage)
		if after%2 == 0 { // the pod is still wanted
			h.Run("echo %d >>%s/file; [ $(wc -l <%[2]s/file) = %[3]d ]", after, pod.up().path(), after/2)
			must(pod.unpublishAt(pod.path()))(t)
			cut(after/2, pod.unstage)
		}
		pod.down()
		h.expectNothing()
	}
}
