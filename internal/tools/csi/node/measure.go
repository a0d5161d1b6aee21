package node

import (
	"cmp"
	"context"
	"fmt"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"golang.org/x/sys/unix"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/tools/attach"
	"github.com/cardd/cardd/internal/tools/csi/claim"
	"github.com/cardd/cardd/internal/tools/csi/filesystem"
)

func errNotAt(volume, path string) error {
	return status.Errorf(codes.NotFound, "volume %.80q is not at %q", volume, path)
}

// locate finds a volume at the path of its publication or its staging. A raw one has nothing at the latter.
func (s *Service) locate(volume, path string, raw bool) (m mounted, d attach.Device, _ error) {
	all, err := readMounts()
	if err = cmp.Or(claim.Require("a volume ID", volume, "a volume path", path), err); err != nil {
		return m, d, err
	}
	d = s.host.Find(api.TargetName(volume))
	m, there := all.at(path)
	if !there && raw && d.Path != "" {
		return mounted{block: true}, d, nil
	}
	if !there || !m.isOf(d) {
		return m, d, errNotAt(volume, path)
	}
	return m, d, nil
}

// NodeGetVolumeStats implements CSI. It reads nothing from the volume, so it answers while that hangs.
func (s *Service) NodeGetVolumeStats(_ context.Context, r *csi.NodeGetVolumeStatsRequest) (*csi.NodeGetVolumeStatsResponse, error) {
	m, d, err := s.locate(r.GetVolumeId(), r.GetVolumePath(), false)
	if err != nil {
		return nil, err
	}
	if m.block {
		return &csi.NodeGetVolumeStatsResponse{Usage: []*csi.VolumeUsage{{Unit: csi.VolumeUsage_BYTES, Total: d.Size()}}}, nil
	}
	var stat unix.Statfs_t
	if err := unix.Statfs(r.GetVolumePath(), &stat); err != nil {
		return nil, err
	}
	bytes := func(blocks uint64) int64 { return int64(blocks) * stat.Frsize }
	return &csi.NodeGetVolumeStatsResponse{Usage: []*csi.VolumeUsage{
		{Unit: csi.VolumeUsage_BYTES, Total: bytes(stat.Blocks), Available: bytes(stat.Bavail), Used: bytes(stat.Blocks - stat.Bfree)},
		{Unit: csi.VolumeUsage_INODES, Total: int64(stat.Files), Available: int64(stat.Ffree), Used: int64(stat.Files - stat.Ffree)},
	}}, nil
}

// NodeGetVolumeHealth implements CSI.
func (s *Service) NodeGetVolumeHealth(_ context.Context, r *csi.NodeGetVolumeHealthRequest) (*csi.NodeGetVolumeHealthResponse, error) {
	all, err := readMounts()
	if err = cmp.Or(claim.Require("a volume ID", r.GetVolumeId()), err); err != nil {
		return nil, err
	}
	health := &csi.VolumeHealth{VolumeId: r.GetVolumeId()}
	add := func(kind csi.VolumeHealthErrorType, reason, message string) {
		health.HealthStatuses = append(health.HealthStatuses, &csi.VolumeHealth_VolumeHealthEntry{Status: kind, Reason: reason, Message: message})
	}
	d, path := s.host.Find(api.TargetName(r.GetVolumeId())), cmp.Or(r.GetVolumePublishPath(), r.GetStagingTargetPath())
	m, there := all.at(path)
	switch up, paths := d.Up(); {
	case paths == 0 && !there:
		return nil, errNotAt(r.GetVolumeId(), path)
	case up == 0:
		add(csi.VolumeHealthErrorType_INACCESSIBLE, "NoPath", "no session is logged in: its nodes are away, or this host was fenced")
	case there && !m.isOf(d), !there && r.GetVolumePublishPath() != "":
		add(csi.VolumeHealthErrorType_INACCESSIBLE, "NotMounted", "the volume's device is not at "+path)
	case up < paths:
		add(csi.VolumeHealthErrorType_DEGRADED, "PathDown", fmt.Sprintf("%d of %d paths are up", up, paths))
	}
	if there && !m.block && !m.readOnly && m.frozen {
		add(csi.VolumeHealthErrorType_DEGRADED, "ReadOnly", "the file system has become read-only, as after an error; make the pod anew")
	}
	return &csi.NodeGetVolumeHealthResponse{VolumeHealth: health}, nil
}

// NodeExpandVolume implements CSI.
func (s *Service) NodeExpandVolume(ctx context.Context, r *csi.NodeExpandVolumeRequest) (*csi.NodeExpandVolumeResponse, error) {
	var size int64
	err := s.work(ctx, r.GetVolumeId(), func(ctx context.Context, target string) error {
		m, d, err := s.locate(r.GetVolumeId(), r.GetVolumePath(), r.GetVolumeCapability().GetBlock() != nil)
		if err == nil {
			d, err = s.host.Grow(ctx, target, r.GetCapacityRange().GetRequiredBytes())
		}
		if size = d.Size(); err != nil || m.block {
			return err
		}
		// A pod may have it read-only.
		return filesystem.Grow(ctx, m.kind, d.Path, cmp.Or(r.GetStagingTargetPath(), r.GetVolumePath()))
	})
	if err != nil {
		return nil, err
	}
	return &csi.NodeExpandVolumeResponse{CapacityBytes: size}, nil
}
