package controller

import (
	"context"
	"slices"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/tools/csi/claim"
)

// GroupControllerGetCapabilities implements CSI.
func (*Service) GroupControllerGetCapabilities(context.Context, *csi.GroupControllerGetCapabilitiesRequest) (*csi.GroupControllerGetCapabilitiesResponse, error) {
	rpc := &csi.GroupControllerServiceCapability_RPC{Type: csi.GroupControllerServiceCapability_RPC_CREATE_DELETE_GET_VOLUME_GROUP_SNAPSHOT}
	return &csi.GroupControllerGetCapabilitiesResponse{Capabilities: []*csi.GroupControllerServiceCapability{{Type: &csi.GroupControllerServiceCapability_Rpc{Rpc: rpc}}}}, nil
}

func describeGroup(members []*csi.Snapshot) *csi.VolumeGroupSnapshot {
	return &csi.VolumeGroupSnapshot{
		GroupSnapshotId: members[0].GroupSnapshotId, Snapshots: members, CreationTime: members[0].CreationTime,
		ReadyToUse: !slices.ContainsFunc(members, func(one *csi.Snapshot) bool { return !one.ReadyToUse }),
	}
}

// CreateVolumeGroupSnapshot implements CSI.
func (s *Service) CreateVolumeGroupSnapshot(ctx context.Context, r *csi.CreateVolumeGroupSnapshotRequest) (*csi.CreateVolumeGroupSnapshotResponse, error) {
	if r.GetName() == "" || len(r.GetSourceVolumeIds()) == 0 {
		return nil, claim.Invalid("the request needs a name and source volume IDs")
	}
	members, err := s.take(ctx, r.GetName(), slices.Compact(slices.Sorted(slices.Values(r.GetSourceVolumeIds()))), r.GetParameters(), true)
	if err != nil {
		return nil, err
	}
	return &csi.CreateVolumeGroupSnapshotResponse{GroupSnapshot: describeGroup(members)}, nil
}

// members returns those that are left of a group. A request that lists any must list all of those, and no stranger.
func (s *Service) members(ctx context.Context, group string, listed []string) ([]api.ListedSnapshot, error) {
	if err := claim.Require("a group snapshot ID", group); err != nil {
		return nil, err
	}
	members, err := s.listSnapshots(ctx, func(one api.ListedSnapshot) bool { return idOf(one).Group() == group })
	if err != nil || len(members) == 0 || len(listed) == 0 {
		return members, err
	}
	for _, id := range listed {
		if one, _ := claim.ParseSnapshot(id); one.Group() != group {
			return nil, claim.Invalid("%.160q is no snapshot of group %s", id, group)
		}
	}
	for _, one := range members {
		if !slices.Contains(listed, idOf(one).ID()) {
			return nil, claim.Invalid("group %s also has %s; list all of its snapshots", group, idOf(one).ID())
		}
	}
	return members, nil
}

// GetVolumeGroupSnapshot implements CSI.
func (s *Service) GetVolumeGroupSnapshot(ctx context.Context, r *csi.GetVolumeGroupSnapshotRequest) (*csi.GetVolumeGroupSnapshotResponse, error) {
	members, err := s.members(ctx, r.GetGroupSnapshotId(), r.GetSnapshotIds())
	switch {
	case err != nil:
		return nil, err
	case len(members) == 0:
		return nil, status.Errorf(codes.NotFound, "there is no group snapshot %.80q", r.GetGroupSnapshotId())
	case len(members) < len(r.GetSnapshotIds()):
		return nil, claim.Invalid("group %s has only %d of those snapshots left", r.GetGroupSnapshotId(), len(members))
	}
	described, err := s.describeSnapshots(ctx, members, true)
	if err != nil {
		return nil, err
	}
	return &csi.GetVolumeGroupSnapshotResponse{GroupSnapshot: describeGroup(described)}, nil
}

// DeleteVolumeGroupSnapshot implements CSI.
func (s *Service) DeleteVolumeGroupSnapshot(ctx context.Context, r *csi.DeleteVolumeGroupSnapshotRequest) (*csi.DeleteVolumeGroupSnapshotResponse, error) {
	members, err := s.members(ctx, r.GetGroupSnapshotId(), r.GetSnapshotIds())
	for i := 0; err == nil && i < len(members); i++ {
		err = s.deleteSnapshot(ctx, idOf(members[i]))
	}
	if err != nil {
		return nil, err
	}
	return &csi.DeleteVolumeGroupSnapshotResponse{}, nil
}
