package csi

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"

	"github.com/cardd/cardd/internal/testkit/testenv"
	"github.com/cardd/cardd/internal/tools/initiator"
	"github.com/cardd/cardd/tests/internal/rig"
)

var withBackup = params{"backup": "true"}

func (d *driver) awaitReady(id string) {
	d.t.Helper()
	testenv.Eventually(d.t, func() error {
		listed, err := d.ListSnapshots(d.ctx, &csi.ListSnapshotsRequest{SnapshotId: id})
		if err == nil && (len(listed.Entries) != 1 || !listed.Entries[0].Snapshot.ReadyToUse) {
			err = fmt.Errorf("got %v", listed)
		}
		return err
	})
}

func TestSnapshotsAndClonesOutliveTheirVolume(t *testing.T) {
	t.Parallel()
	d, old, newer := start(t, 1), rig.Random(1, 4096), rig.Random(2, 4096)
	d.create(request("db", 8*mib, raw, params{"iops": "500", "labels": "env=prod"}))
	d.use("db", func(s *initiator.Session) { rig.Write(t, s, old, 0) })
	snapshot := d.snapshot("db", "Monday at 9", nil).SnapshotId
	d.use("db", func(s *initiator.Session) { rig.Write(t, s, newer, 0) })
	d.create(from("db", request("clone", 0, raw, nil)))
	if listed := must(d.ListSnapshots(d.ctx, &csi.ListSnapshotsRequest{}))(t).Entries; len(listed) != 1 {
		t.Errorf("got %v", listed)
	}
	d.delete("db")

	tight := from(snapshot, request("restored", mib, raw, nil))
	tight.CapacityRange.LimitBytes = 4 * mib
	fails(d.CreateVolume(d.ctx, tight))(t, codes.OutOfRange, "never shrinks")
	if size := d.create(from(snapshot, request("restored", 32*mib, raw, nil))).CapacityBytes; size != 32*mib {
		t.Errorf("it has %d bytes", size)
	}
	if v := d.cardd.Volume("restored"); v.IOPS != 0 || v.Labels["env"] != "" {
		t.Errorf("it has more than its class gave it: %+v", v.Settings)
	}
	must(d.DeleteSnapshot(d.ctx, &csi.DeleteSnapshotRequest{SnapshotId: snapshot}))(t)
	d.create(from(snapshot, request("restored", 32*mib, raw, nil))) // a late repeat
	for volume, want := range map[string][]byte{"restored": old, "clone": newer} {
		d.use(volume, func(s *initiator.Session) { rig.Expect(t, s, want, 0) })
		d.delete(volume)
	}
	d.expectNothing()
}

func TestABackupStandsInForItsSnapshotInAnotherCluster(t *testing.T) {
	t.Parallel()
	d, data := start(t, 1), rig.Random(1, 4096)
	d.create(request("db", 8*mib, raw, params{"iops": "500", "labels": "env=prod"}))
	rig.Write(t, must(d.login("db", "one", must(d.publish("db", "one", raw))(t)))(t), data, 0)
	id := d.snapshot("db", "monday", withBackup).SnapshotId
	d.awaitReady(id)
	d.cardd.Cardd("backup", "verify", id)
	fails(d.CreateSnapshot(d.ctx, &csi.CreateSnapshotRequest{SourceVolumeId: "db", Name: "monday"}))(t, codes.AlreadyExists, "other parameters")
	d.cardd.Kill()

	d = driverOf(t, rig.New(t, 1).Set("backup", d.cardd.Config["backup"]).Start())
	d.awaitReady(id)
	d.cardd.Cardd("quota", "set", "cluster=k8s", "--size", "20MiB")
	fails(d.CreateVolume(d.ctx, from(id, request("huge", 32*mib, raw, nil))))(t, codes.ResourceExhausted, "quota")
	if d.cardd.Volume("huge").ID != "" {
		t.Error("a refusal left its volume")
	}
	for range 2 {
		if size := d.create(from(id, request("restored", 16*mib, raw, nil))).CapacityBytes; size != 16*mib {
			t.Errorf("it has %d bytes", size)
		}
	}
	if v := d.cardd.Volume("restored"); v.IOPS != 0 || v.Labels["env"] != "" {
		t.Errorf("it has more than its class gave it: %+v", v.Settings)
	}
	d.use("restored", func(s *initiator.Session) { rig.Expect(t, s, data, 0) })
	d.delete("restored")
	testenv.Eventually(t, func() error {
		_, err := d.DeleteSnapshot(d.ctx, &csi.DeleteSnapshotRequest{SnapshotId: id})
		return err
	})
	d.expectNothing()
}

func TestNoSnapshotIsReadyWithoutTheBackupThatItAsksFor(t *testing.T) {
	t.Parallel()
	bare := driverOf(t, rig.Start(t, 1))
	bare.create(request("db", 8*mib, raw, nil))
	ask := &csi.CreateSnapshotRequest{SourceVolumeId: "db", Name: "monday", Parameters: withBackup}
	fails(bare.CreateSnapshot(bare.ctx, ask))(t, codes.InvalidArgument, "backup.url")
	fails(bare.CreateSnapshot(bare.ctx, &csi.CreateSnapshotRequest{SourceVolumeId: "db", Name: "x", Parameters: params{"fastSnapshotRestoreAvailabilityZones": "a"}}))(
		t, codes.InvalidArgument, "fastSnapshotRestoreAvailabilityZones")
	if left := bare.cardd.Volume("db").Snapshots; len(left) > 0 {
		t.Errorf("a refusal left %v", left)
	}

	// A snapshot whose driver was killed before the backup, and a store that then goes away.
	d := start(t, 1)
	d.create(request("db", 8*mib, raw, nil))
	d.awaitReady(d.snapshot("db", "sunday", withBackup).SnapshotId)
	d.cardd.Cardd("snapshot", "create", "db", "monday.backup")
	for _, entry := range must(d.ListSnapshots(d.ctx, &csi.ListSnapshotsRequest{}))(t).Entries {
		if s := entry.Snapshot; s.ReadyToUse != strings.Contains(s.SnapshotId, "sunday") {
			t.Errorf("got %v", s)
		}
	}
	store := strings.TrimPrefix(fmt.Sprint(d.cardd.Config["backup"].(rig.M)["url"]), "file://")
	rig.Must(t, os.Rename(store, store+".away"))
	if must(d.CreateSnapshot(d.ctx, ask))(t).Snapshot.ReadyToUse {
		t.Error("it is ready")
	}
	fails(d.CreateSnapshot(d.ctx, ask))(t, codes.Unavailable, "backup")
	rig.Must(t, os.Rename(store+".away", store))
	d.awaitReady("db@monday.backup")
	d.cardd.Cardd("backup", "verify", "db@monday.backup")
}

func TestAGroupIsOfOneInstant(t *testing.T) {
	t.Parallel()
	d := start(t, 3)
	for _, name := range []string{"data", "wal", "other"} {
		d.create(request(name, 8*mib, raw, nil))
	}
	ask := &csi.CreateVolumeGroupSnapshotRequest{Name: "nightly", SourceVolumeIds: []string{"wal", "data"}, Parameters: withBackup}
	group := must(d.CreateVolumeGroupSnapshot(d.ctx, ask))(t).GroupSnapshot
	var ids []string
	for _, s := range group.Snapshots {
		if ids = append(ids, s.SnapshotId); s.GroupSnapshotId != group.GroupSnapshotId || !s.CreationTime.AsTime().Equal(group.CreationTime.AsTime()) {
			t.Errorf("%v is not of %v", s, group)
		}
		d.awaitReady(s.SnapshotId)
	}
	ask.SourceVolumeIds = []string{"data", "other"}
	fails(d.CreateVolumeGroupSnapshot(d.ctx, ask))(t, codes.AlreadyExists, "other volumes")
	for _, name := range []string{"data", "wal", "other"} {
		d.delete(name)
	}
	if got := must(d.GetVolumeGroupSnapshot(d.ctx, &csi.GetVolumeGroupSnapshotRequest{GroupSnapshotId: group.GroupSnapshotId, SnapshotIds: ids}))(t).GroupSnapshot; len(got.Snapshots) != 2 || !got.ReadyToUse {
		t.Errorf("got %v", got)
	}
	fails(d.DeleteVolumeGroupSnapshot(d.ctx, &csi.DeleteVolumeGroupSnapshotRequest{GroupSnapshotId: group.GroupSnapshotId, SnapshotIds: ids[:1]}))(t, codes.InvalidArgument, ids[1])
	for range 2 {
		must(d.DeleteVolumeGroupSnapshot(d.ctx, &csi.DeleteVolumeGroupSnapshotRequest{GroupSnapshotId: group.GroupSnapshotId, SnapshotIds: ids}))(t)
	}
	d.expectNothing()
}
