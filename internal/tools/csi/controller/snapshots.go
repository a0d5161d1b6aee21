package controller

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"slices"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/tools/client"
	"github.com/cardd/cardd/internal/tools/csi/claim"
)

func idOf(s api.ListedSnapshot) claim.Snapshot { return claim.Snapshot{Volume: s.Volume, Name: s.Name} }

func describeSnapshot(s api.ListedSnapshot, ready bool) *csi.Snapshot {
	return &csi.Snapshot{
		SnapshotId: idOf(s).ID(), SourceVolumeId: s.Volume, GroupSnapshotId: idOf(s).Group(),
		SizeBytes: s.Size, CreationTime: timestamppb.New(s.Created), ReadyToUse: ready,
	}
}

// listSnapshots leaves out those that were taken for clones, and go with them.
func (s *Service) listSnapshots(ctx context.Context, keep func(api.ListedSnapshot) bool) ([]api.ListedSnapshot, error) {
	all, err := get[[]api.ListedSnapshot](ctx, s, client.Path("snapshots")+"?frees=false")
	return slices.DeleteFunc(all, func(one api.ListedSnapshot) bool { return one.Automatic || !keep(one) }), err
}

// findSnapshot also returns the backup, if only that is left.
func (s *Service) findSnapshot(ctx context.Context, id string) (found api.ListedSnapshot, _ *api.Backup, _ error) {
	missing := status.Errorf(codes.NotFound, "there is no snapshot or backup %.160q; an ID is VOLUME@SNAPSHOT", id)
	wanted, possible := claim.ParseSnapshot(id)
	if !possible {
		return found, nil, missing
	}
	listed, err := s.listSnapshots(ctx, func(one api.ListedSnapshot) bool { return idOf(one) == wanted })
	if err != nil {
		return found, nil, err
	} else if len(listed) > 0 {
		return listed[0], nil, nil
	}
	backup, err := get[api.Backup](ctx, s, backupPath(wanted))
	if notFound(err) || noStore(err) {
		return found, nil, missing
	}
	return api.ListedSnapshot{Volume: wanted.Volume, Snapshot: api.Snapshot{Name: wanted.Name, Size: backup.Size, Created: backup.Taken}}, &backup, err
}

// take makes the snapshots that a request names, unless it has. One name stands for one set of volumes.
func (s *Service) take(ctx context.Context, asked string, volumes []string, parameters map[string]string, group bool) ([]*csi.Snapshot, error) {
	backUp, err := claim.WantsBackup(parameters)
	if err != nil {
		return nil, err
	}
	name, other := claim.SnapshotNames(asked, group)
	if backUp {
		name, other = other, name
	}
	unlock, err := s.snapshots.Lock(ctx, min(name, other))
	if err != nil {
		return nil, err
	}
	defer unlock()
	taken, err := s.listSnapshots(ctx, func(one api.ListedSnapshot) bool { return one.Name == name || one.Name == other })
	if err != nil {
		return nil, err
	}
	stray := func(one api.ListedSnapshot) bool { return one.Name == other || !slices.Contains(volumes, one.Volume) }
	if len(taken) == 0 {
		taken, err = s.takeNew(ctx, name, volumes, group)
	} else if len(taken) != len(volumes) || slices.ContainsFunc(taken, stray) {
		err = status.Errorf(codes.AlreadyExists, "%s exists, and is of other volumes or has other parameters; choose another name", idOf(taken[0]).ID())
	}
	if err != nil {
		return nil, err
	}
	return s.describeSnapshots(ctx, taken, true)
}

func (s *Service) takeNew(ctx context.Context, name string, volumes []string, group bool) ([]api.ListedSnapshot, error) {
	if i := slices.IndexFunc(volumes, func(id string) bool { return !claim.IsName(id) }); i >= 0 {
		_, err := s.volume(ctx, volumes[i])
		return nil, err
	}
	if first := (claim.Snapshot{Volume: volumes[0], Name: name}); first.BackedUp() {
		if _, err := get[api.Backup](ctx, s, backupPath(first)); unlessGone(err) != nil { // such as no store
			return nil, err
		}
	}
	if group {
		return call[[]api.ListedSnapshot](ctx, s, http.MethodPost, client.Path("snapshots"), api.CreateSnapshots{Volumes: volumes, Name: name})
	}
	one, err := call[api.Snapshot](ctx, s, http.MethodPost, volumePath(volumes[0], "snapshots"), api.CreateSnapshot{Name: name})
	return []api.ListedSnapshot{{Volume: volumes[0], Snapshot: one}}, err
}

// describeSnapshots calls those ready that have their backups, or need none. With pursue it has the missing ones made.
func (s *Service) describeSnapshots(ctx context.Context, listed []api.ListedSnapshot, pursue bool) (described []*csi.Snapshot, _ error) {
	var wanted []claim.Snapshot
	for _, one := range listed {
		if idOf(one).BackedUp() {
			wanted = append(wanted, idOf(one))
		}
	}
	lacking, err := s.lackingBackups(ctx, wanted)
	if pursue { // a store that cannot be listed fails the backups too
		lacking, err = s.awaitBackups(ctx, lacking)
	}
	if err != nil {
		return nil, claim.Unsettled(fmt.Errorf("the backup: %s", status.Convert(err).Message()))
	}
	for _, one := range listed {
		described = append(described, describeSnapshot(one, !slices.Contains(lacking, idOf(one))))
	}
	return described, nil
}

// CreateSnapshot implements CSI.
func (s *Service) CreateSnapshot(ctx context.Context, r *csi.CreateSnapshotRequest) (*csi.CreateSnapshotResponse, error) {
	if err := claim.Require("a name", r.GetName(), "a source volume ID", r.GetSourceVolumeId()); err != nil {
		return nil, err
	}
	taken, err := s.take(ctx, r.GetName(), []string{r.GetSourceVolumeId()}, r.GetParameters(), false)
	if err != nil {
		return nil, err
	}
	return &csi.CreateSnapshotResponse{Snapshot: taken[0]}, nil
}

// DeleteSnapshot implements CSI. A backup that its class asked for goes with it.
func (s *Service) DeleteSnapshot(ctx context.Context, r *csi.DeleteSnapshotRequest) (*csi.DeleteSnapshotResponse, error) {
	err := claim.Require("a snapshot ID", r.GetSnapshotId())
	if doomed, possible := claim.ParseSnapshot(r.GetSnapshotId()); possible {
		err = s.deleteSnapshot(ctx, doomed)
	}
	if err != nil {
		return nil, err
	}
	return &csi.DeleteSnapshotResponse{}, nil
}

// deleteSnapshot takes the backup first: a scoped token can clear up one that was cut off only while its snapshot exists.
func (s *Service) deleteSnapshot(ctx context.Context, doomed claim.Snapshot) error {
	if doomed.BackedUp() {
		release := s.backups.forbid(doomed)
		defer release()
		if err := s.do(ctx, http.MethodDelete, backupPath(doomed), nil); unlessGone(err) != nil && !noStore(err) {
			return err
		}
	}
	// The first sign of progress is that of the merge, which goes on by itself.
	merging, leave := context.WithCancel(ctx)
	defer leave()
	gone := false
	err := s.cardd.Stream(merging, http.MethodDelete, volumePath(doomed.Volume, "snapshots", doomed.Name), func(api.Event) {
		gone = true
		leave()
	})
	if gone {
		return nil
	}
	return unlessGone(translate(ctx, err))
}

// GetSnapshot implements CSI.
func (s *Service) GetSnapshot(ctx context.Context, r *csi.GetSnapshotRequest) (*csi.GetSnapshotResponse, error) {
	if err := claim.Require("a snapshot ID", r.GetSnapshotId()); err != nil {
		return nil, err
	}
	found, _, err := s.findSnapshot(ctx, r.GetSnapshotId())
	if err != nil {
		return nil, err
	}
	described, err := s.describeSnapshots(ctx, []api.ListedSnapshot{found}, true)
	if err != nil {
		return nil, err
	}
	return &csi.GetSnapshotResponse{Snapshot: described[0]}, nil
}

// ListSnapshots implements CSI. Asked for by its ID, a backup stands in for a snapshot that is gone.
func (s *Service) ListSnapshots(ctx context.Context, r *csi.ListSnapshotsRequest) (*csi.ListSnapshotsResponse, error) {
	ofSource := func(one api.ListedSnapshot) bool { return cmp.Or(r.GetSourceVolumeId(), one.Volume) == one.Volume }
	var listed []api.ListedSnapshot
	var err error
	if r.GetSnapshotId() == "" {
		listed, err = s.listSnapshots(ctx, ofSource)
	} else if found, _, failure := s.findSnapshot(ctx, r.GetSnapshotId()); failure == nil && ofSource(found) {
		listed = append(listed, found)
	} else {
		err = unlessGone(failure)
	}
	if err != nil {
		return nil, err
	}
	listed, next, err := page(listed, func(one api.ListedSnapshot) string { return idOf(one).ID() }, r)
	if err != nil {
		return nil, err
	}
	// Kubernetes asks by ID while it waits for a member of a group, whose backup may have been cut off.
	described, err := s.describeSnapshots(ctx, listed, r.GetSnapshotId() != "")
	if err != nil {
		return nil, err
	}
	answer := &csi.ListSnapshotsResponse{NextToken: next}
	for _, one := range described {
		answer.Entries = append(answer.Entries, &csi.ListSnapshotsResponse_Entry{Snapshot: one})
	}
	return answer, nil
}
