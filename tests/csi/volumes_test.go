package csi

import (
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/cardd/cardd/internal/testkit/testenv"
	"github.com/cardd/cardd/internal/tools/csi/claim"
	"github.com/cardd/cardd/internal/tools/initiator"
	"github.com/cardd/cardd/tests/internal/rig"
)

func TestAClassOfEBSSetsTheLimits(t *testing.T) {
	t.Parallel()
	d := start(t, 1)
	d.create(request("db", 100*mib, mounted, params{
		"type": "gp3", "iops": "4000", "throughput": "250", "encrypted": "false", "write": "back", "flush": "journal",
		"tagSpecification_1": "owner={{ .PVCNamespace }}", "csi.storage.k8s.io/pvc/namespace": "shop",
	}))
	v := d.cardd.Volume("db")
	if v.IOPS != 4000 || v.Bandwidth != 250*mib || v.Write != "back" || v.Attach != "exclusive" || v.Labels["owner"] != "shop" || v.Labels["cluster"] != "k8s" {
		t.Errorf("got %+v", v.Settings)
	}
	session := must(d.login("db", "one", must(d.publish("db", "one", mounted))(t)))(t)
	must(d.ControllerModifyVolume(d.ctx, &csi.ControllerModifyVolumeRequest{VolumeId: "db", MutableParameters: params{"iops": "0", "throughput": "125", "write": "through"}}))(t)
	must(d.ControllerExpandVolume(d.ctx, &csi.ControllerExpandVolumeRequest{VolumeId: "db", CapacityRange: &csi.CapacityRange{RequiredBytes: 200 * mib}}))(t)
	if v = d.cardd.Volume("db"); v.IOPS != 0 || v.Bandwidth != 125*mib || v.Write != "through" || v.Flush != "journal" || v.Size != 200*mib || len(v.Sessions) != 1 {
		t.Errorf("got %+v", v)
	}
	rig.Write(t, session, make([]byte, 4096), 0)

	fails(d.CreateVolume(d.ctx, request("other", mib, mounted, params{"encrypted": "true"})))(t, codes.InvalidArgument, "encrypted")
	fails(d.CreateVolume(d.ctx, request("other", mib, mounted, params{"iopz": "1"})))(t, codes.InvalidArgument, "iopz")
	fails(d.CreateVolume(d.ctx, request("other", mib, mounted, params{"labels": "cluster=theirs"})))(t, codes.PermissionDenied, "cluster=k8s")
	fails(d.CreateVolume(d.ctx, request("db", 200*mib, mounted, nil)))(t, codes.AlreadyExists, "other parameters")
	if size := d.create(request("small", mib, capability(csi.VolumeCapability_AccessMode_SINGLE_NODE_WRITER, "xfs"), nil)).CapacityBytes; size < 300*mib {
		t.Errorf("mkfs.xfs refuses %d bytes", size)
	}
}

func TestTheTokensScopeAndQuotaBindTheDriver(t *testing.T) {
	t.Parallel()
	d := start(t, 1)
	d.cardd.Cardd("volume", "create", "theirs", "--size", "8MiB")
	d.cardd.Cardd("quota", "set", "cluster=k8s", "--size", "64MiB")
	d.create(request("ours", 48*mib, raw, nil))
	if room := must(d.GetCapacity(d.ctx, &csi.GetCapacityRequest{}))(t); room.AvailableCapacity != 16*mib || room.MaximumVolumeSize.Value != 16*mib {
		t.Errorf("got %v", room)
	}
	fails(d.CreateVolume(d.ctx, request("more", 32*mib, raw, nil)))(t, codes.ResourceExhausted, "quota")
	fails(d.CreateVolume(d.ctx, from("theirs", request("copy", 0, raw, nil))))(t, codes.NotFound, "theirs")
	fails(d.CreateVolume(d.ctx, request("theirs", 8*mib, raw, nil)))(t, codes.AlreadyExists, "theirs")
	fails(d.publish("theirs", "one", raw))(t, codes.NotFound, "theirs")
	d.delete("theirs")
	if listed := must(d.ListVolumes(d.ctx, &csi.ListVolumesRequest{}))(t).Entries; len(listed) != 1 || d.cardd.Volume("theirs").ID == "" {
		t.Errorf("got %v", listed)
	}

	rig.Must(t, os.WriteFile(d.tokenFile, []byte(d.cardd.Cardd("access", "create", "reader", "--role", "viewer")), 0o600))
	fails(d.DeleteVolume(d.ctx, &csi.DeleteVolumeRequest{VolumeId: "ours"}))(t, codes.PermissionDenied, "reader")
}

func TestUnpublishingFencesAHostThatStillWrites(t *testing.T) {
	t.Parallel()
	d := start(t, 3)
	d.create(request("db", 8*mib, raw, nil))
	if _, err := initiator.Dial(d.ctx, d.cardd.Portal, initiator.Options{Target: rig.Target("db")}); err == nil {
		t.Fatal("a volume that is not published took a login")
	}
	first := must(d.publish("db", "one", raw))(t)
	if secret := claim.Key(chapKey).CHAP(must(claim.PassIn(first))(t).Ticket).Secret; strings.Contains(fmt.Sprint(first), secret) {
		t.Errorf("the publish context has the secret: %v", first)
	}
	if _, err := initiator.Dial(d.ctx, d.cardd.Portal, initiator.Options{Target: rig.Target("db"), Initiator: initiatorOf("one")}); err == nil {
		t.Fatal("a login needs no CHAP")
	}
	if _, err := d.login("db", "two", first); err == nil {
		t.Fatal("another host logged in")
	}
	old, late := must(d.login("db", "one", first))(t), rig.Random(1, 4096)
	rig.Write(t, old, late, 0)
	var writer errgroup.Group
	writer.Go(func() (err error) {
		for err == nil {
			err = old.Write(d.ctx, late, 0)
		}
		return nil
	})
	fails(d.publish("db", "two", raw))(t, codes.FailedPrecondition, nodeID("one"))
	fails(d.DeleteVolume(d.ctx, &csi.DeleteVolumeRequest{VolumeId: "db"}))(t, codes.FailedPrecondition, "published")

	d.unpublish("db", "one")
	next, data := must(d.login("db", "two", must(d.publish("db", "two", raw))(t)))(t), rig.Random(2, 4096)
	rig.Write(t, next, data, 0)
	_ = writer.Wait()
	d.unpublish("db", "one") // a repeat does nothing to the next host
	rig.Expect(t, next, data, 0)

	// The first may have it again, but not with its old secret.
	d.unpublish("db", "two")
	again := must(d.publish("db", "one", raw))(t)
	if _, err := d.login("db", "one", first); err == nil {
		t.Error("the secret of an earlier publication works")
	}
	rig.Expect(t, must(d.login("db", "one", again))(t), data, 0)
}

func TestAHostWithANewInitiatorNameIsFencedUnderItsOld(t *testing.T) {
	t.Parallel()
	d := start(t, 1)
	d.create(request("db", 8*mib, raw, nil))
	old := must(d.login("db", "one", must(d.publish("db", "one", raw))(t)))(t)
	must(d.ControllerUnpublishVolume(d.ctx, &csi.ControllerUnpublishVolumeRequest{VolumeId: "db", NodeId: claim.Host{Name: "one", Initiator: "iqn.new"}.ID()}))(t)
	if old.Write(d.ctx, make([]byte, 4096), 0) == nil {
		t.Error("it still writes")
	}
	must(d.publish("db", "two", raw))(t)
}

func TestOfTwoControllersOnlyOnePublishes(t *testing.T) {
	t.Parallel()
	one := start(t, 1)
	drivers := []*driver{one, driverOf(t, one.cluster)}
	one.create(request("db", 8*mib, raw, nil))
	for range 20 {
		var failures [2]error
		var race errgroup.Group
		for i, d := range drivers {
			race.Go(func() error {
				_, failures[i] = d.publish("db", fmt.Sprint("host", i), raw)
				return nil
			})
		}
		_ = race.Wait()
		if (failures[0] == nil) == (failures[1] == nil) {
			t.Fatalf("got %v", failures)
		}
		must(one.ControllerUnpublishVolume(one.ctx, &csi.ControllerUnpublishVolumeRequest{VolumeId: "db"}))(t)
	}
}

func TestARawVolumeIsSharedForAMigration(t *testing.T) {
	t.Parallel()
	d := start(t, 1)
	fails(d.CreateVolume(d.ctx, request("vm", 8*mib, capability(csi.VolumeCapability_AccessMode_MULTI_NODE_MULTI_WRITER, "ext4"), nil)))(t, codes.InvalidArgument, "Block")
	d.create(request("vm", 8*mib, shared, nil))
	source, data := must(d.login("vm", "one", must(d.publish("vm", "one", shared))(t)))(t), rig.Random(1, 4096)
	destination := must(d.login("vm", "two", must(d.publish("vm", "two", shared))(t)))(t)
	rig.Write(t, source, data, 0)
	if hosts := must(d.ControllerGetVolume(d.ctx, &csi.ControllerGetVolumeRequest{VolumeId: "vm"}))(t).Status.PublishedNodeIds; len(hosts) != 2 {
		t.Errorf("it is published to %v", hosts)
	}
	d.unpublish("vm", "one")
	if source.Write(d.ctx, make([]byte, 4096), 0) == nil {
		t.Error("the source still writes")
	}
	rig.Expect(t, destination, data, 0)
}

func TestAVolumeThatExistsIsTakenOnlyWhenItIsFree(t *testing.T) {
	t.Parallel()
	d := start(t, 1)
	d.cardd.Cardd("volume", "create", "old", "--size", "8MiB", "--label", "cluster=k8s", "--iops", "900")
	vm, data := d.cardd.Login("old"), rig.Random(1, 4096)
	rig.Write(t, vm, data, 0)
	fails(d.publish("old", "one", raw))(t, codes.FailedPrecondition, "attached by")
	d.unpublish("old", "one")
	rig.Expect(t, vm, data, 0)
	rig.Must(t, vm.Logout(d.ctx))
	rig.Expect(t, must(d.login("old", "one", must(d.publish("old", "one", raw))(t)))(t), data, 0)

	// What a clone inherits is no publication.
	d.cardd.Cardd("volume", "create", "copy", "--from", "old")
	d.cardd.Cardd("snapshot", "create", "old", "golden")
	d.cardd.Cardd("volume", "create", "image", "--from", "old@golden", "--read-only")
	rig.Expect(t, must(d.login("copy", "two", must(d.publish("copy", "two", raw))(t)))(t), data, 0)
	fails(d.publish("image", "two", raw))(t, codes.FailedPrecondition, "read-only")
	readers := capability(csi.VolumeCapability_AccessMode_MULTI_NODE_READER_ONLY, "ext4")
	for _, host := range []string{"one", "two"} {
		rig.Expect(t, must(d.login("image", host, must(d.publish("image", host, readers))(t)))(t), data, 0)
	}
	d.unpublish("image", "one")
	if v := d.cardd.Volume("old"); v.IOPS != 900 || v.Attach != "exclusive" {
		t.Errorf("got %+v", v.Settings)
	}
}

func TestAVolumeMovesToTheNodeOfItsHost(t *testing.T) {
	t.Parallel()
	d := start(t, 3)
	d.create(request("db", 8*mib, raw, nil))
	for _, n := range d.cluster.Nodes {
		pass := must(claim.PassIn(must(d.publish("db", n.Name+".example.org", raw))(t)))(t)
		if owner := n.Volume("db").Owner; owner != n.Name || pass.Portals[0] != n.Portal || len(pass.Portals) != 3 {
			t.Errorf("for host %s the owner is %s, and the portals are %v", n.Name, owner, pass.Portals)
		}
		d.unpublish("db", n.Name+".example.org")
	}
}

func TestTheDriverGoesOnWhenItsNodeHangsOrDies(t *testing.T) {
	t.Parallel()
	d := start(t, 5)
	d.create(request("before", 8*mib, raw, nil))
	d.cluster.Nodes[0].Signal(syscall.SIGSTOP)
	d.cluster.Nodes[1].Kill()
	for _, name := range []string{"before", "after"} {
		d.create(request(name, 8*mib, raw, nil))
		testenv.Eventually(t, func() error {
			_, err := d.publish(name, "one", raw)
			return err
		})
		d.unpublish(name, "one")
		d.delete(name)
	}
	d.expectNothing()
}

func TestEveryCallOutlivesAKillOfTheDriver(t *testing.T) {
	t.Parallel()
	d, random := start(t, 3), rand.New(rand.NewPCG(1, 2))
	call := func(do func() error) {
		t.Helper()
		var interrupted sync.WaitGroup
		must(d.ListVolumes(d.ctx, &csi.ListVolumesRequest{}))(t)
		interrupted.Go(func() { _ = do() })
		time.Sleep(time.Duration(random.IntN(40_000)) * time.Microsecond) // anywhere in the call
		d.Kill()
		d.launch()
		interrupted.Wait()
		testenv.Eventually(t, func() error {
			err := do()
			if !slices.Contains([]codes.Code{codes.OK, codes.Unavailable, codes.Aborted}, status.Code(err)) {
				t.Fatal(err)
			}
			return err
		})
	}
	only := func(_ any, err error) error { return err }
	data := rig.Random(1, 4096)
	for round := range 3 {
		db, clone, restored := fmt.Sprint("db", round), fmt.Sprint("clone", round), fmt.Sprint("restored", round)
		call(func() error { return only(d.CreateVolume(d.ctx, request(db, 8*mib, raw, nil))) })
		call(func() error { return only(d.publish(db, "one", raw)) })
		rig.Write(t, must(d.login(db, "one", must(d.publish(db, "one", raw))(t)))(t), data, 0)
		call(func() error {
			return only(d.ControllerExpandVolume(d.ctx, &csi.ControllerExpandVolumeRequest{VolumeId: db, CapacityRange: &csi.CapacityRange{RequiredBytes: 16 * mib}}))
		})
		call(func() error {
			return only(d.CreateSnapshot(d.ctx, &csi.CreateSnapshotRequest{SourceVolumeId: db, Name: "monday", Parameters: params{"backup": "true"}}))
		})
		snapshot := d.snapshot(db, "monday", params{"backup": "true"}).SnapshotId
		call(func() error { return only(d.CreateVolume(d.ctx, from(db, request(clone, 0, raw, nil)))) })
		call(func() error { return only(d.CreateVolume(d.ctx, from(snapshot, request(restored, 32*mib, raw, nil)))) })
		call(func() error {
			return only(d.CreateVolumeGroupSnapshot(d.ctx, &csi.CreateVolumeGroupSnapshotRequest{Name: "groupsnapshot-1", SourceVolumeIds: []string{db, clone}}))
		})
		call(func() error {
			return only(d.ControllerUnpublishVolume(d.ctx, &csi.ControllerUnpublishVolumeRequest{VolumeId: db, NodeId: nodeID("one")}))
		})
		for _, name := range []string{db, clone, restored} {
			d.use(name, func(s *initiator.Session) { rig.Expect(t, s, data, 0) })
			call(func() error { return only(d.DeleteVolume(d.ctx, &csi.DeleteVolumeRequest{VolumeId: name})) })
		}
		call(func() error { return only(d.DeleteSnapshot(d.ctx, &csi.DeleteSnapshotRequest{SnapshotId: snapshot})) })
		call(func() error {
			return only(d.DeleteVolumeGroupSnapshot(d.ctx, &csi.DeleteVolumeGroupSnapshotRequest{GroupSnapshotId: "groupsnapshot-1"}))
		})
	}
	d.expectNothing()
}

func TestManyClaimsAtOnce(t *testing.T) {
	t.Parallel()
	d := start(t, 3)
	var claims errgroup.Group
	for i := range 200 {
		claims.Go(func() error {
			_, err := d.CreateVolume(d.ctx, request(fmt.Sprint("pvc-", i/2), 1<<30, mounted, nil))
			return err
		})
	}
	rig.Must(t, claims.Wait())
	var names []string
	for r := (&csi.ListVolumesRequest{MaxEntries: 30}); r.StartingToken != "" || names == nil; {
		page := must(d.ListVolumes(d.ctx, r))(t)
		for _, entry := range page.Entries {
			names = append(names, entry.Volume.VolumeId)
		}
		d.delete(names[len(names)-1])
		r.StartingToken = page.NextToken
	}
	if len(slices.Compact(names)) != 100 {
		t.Errorf("got %d: %v", len(names), names)
	}
}
