package node

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/cardd/cardd/internal/tools/csi/claim"
)

// NodePublishVolume implements CSI: it gives a pod the staged file system or device.
func (s *Service) NodePublishVolume(ctx context.Context, r *csi.NodePublishVolumeRequest) (*csi.NodePublishVolumeResponse, error) {
	use, err := claim.UseOf(r.GetVolumeCapability())
	if err = cmp.Or(claim.Require("a volume ID", r.GetVolumeId(), "a target path", r.GetTargetPath()), err); err != nil {
		return nil, err
	}
	if r.GetStagingTargetPath() == "" {
		return nil, refuse("the request needs the path at which the volume is staged")
	}
	pass, _ := claim.PassIn(r.GetPublishContext()) // without one, staging has made the checks
	readOnly := r.GetReadonly() || use.ReadOnly || pass.ReadOnly || slices.Contains(flagsOf(r.GetVolumeCapability()), "ro")
	err = s.work(ctx, r.GetVolumeId(), func(ctx context.Context, target string) error {
		if err := s.restage(ctx, target, r); err != nil {
			return err
		}
		return s.publish(r, target, pass.VolumeID, readOnly)
	})
	if err != nil {
		return nil, err
	}
	return &csi.NodePublishVolumeResponse{}, nil
}

// restage is for a host that was fenced, and whose kubelet takes the volume for staged still.
func (s *Service) restage(ctx context.Context, target string, r stagingRequest) error {
	st, incomplete := readStaging(r)
	if incomplete != nil {
		return nil
	}
	mark := restagingMark(st.path)
	if _, err := os.Stat(mark); err != nil {
		if s.host.Targets()[target] == st.String() {
			return nil
		}
		if former, _, err := recorded(ctx, target); err != nil || former == (claim.Ticket{}) {
			return err
		}
	}
	if err := errors.Join(os.MkdirAll(filepath.Dir(mark), 0o750), os.WriteFile(mark, nil, 0o600)); err != nil {
		return err
	}
	if err := s.stage(ctx, target, st); err != nil {
		return err
	}
	return unmark(st.path)
}

// restagingMark is a file that has the next call go on, once the records of the former session are gone.
func restagingMark(staging string) string { return filepath.Clean(staging) + ".restaging" }

func unmark(staging string) error {
	if err := os.Remove(restagingMark(staging)); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

func (s *Service) publish(r *csi.NodePublishVolumeRequest, target, id string, readOnly bool) error {
	all, err := readMounts()
	if err != nil {
		return err
	}
	d, source, path, block := s.host.Find(target), r.GetStagingTargetPath(), r.GetTargetPath(), r.GetVolumeCapability().GetBlock() != nil
	staged, isMounted := all.at(source)
	there, published := all.at(path)
	other, shared := all.other(d, path, source)
	switch {
	case d.Path == "" || d.Is(id) != nil || block == isMounted || !block && !staged.isOf(d):
		return refuse("the volume is not staged in that way at %s; call NodeStageVolume first", source)
	case published && (!there.isOf(d) || there.readOnly && !readOnly):
		return status.Errorf(codes.AlreadyExists, "%s has another volume, or this one in another way; unpublish that first", path)
	case shared && !published && r.GetVolumeCapability().GetAccessMode().GetMode() == csi.VolumeCapability_AccessMode_SINGLE_NODE_SINGLE_WRITER:
		return refuse("the volume is for one pod, and is published at %s", other.path)
	case !block && staged.readOnly && !readOnly:
		return refuse("the volume is staged read-only; unstage it first")
	case block:
		// A read-only mount does not stop writes to a device.
		source, err = d.Path, protect(d.Path, readOnly, shared || published)
	}
	if errors.Is(err, errProtection) {
		return refuse("%v", err)
	}
	if err == nil && !published {
		if err = makePlace(path, block); err == nil {
			err = bind(source, path)
		}
	}
	if err == nil && readOnly { // also after a try that was cut off here
		err = makeReadOnly(path)
	}
	if err != nil && !published {
		return errors.Join(err, unpublish(path))
	}
	return err
}

func makePlace(path string, block bool) error {
	if !block {
		return os.MkdirAll(path, 0o750)
	}
	if err := os.MkdirAll(filepath.Dir(path), 0o750); err != nil {
		return err
	}
	f, err := os.OpenFile(path, os.O_CREATE, 0o660)
	if err != nil {
		return err
	}
	return f.Close()
}

// NodeUnpublishVolume implements CSI.
func (s *Service) NodeUnpublishVolume(ctx context.Context, r *csi.NodeUnpublishVolumeRequest) (*csi.NodeUnpublishVolumeResponse, error) {
	err := claim.Require("a volume ID", r.GetVolumeId(), "a target path", r.GetTargetPath())
	if err == nil {
		err = s.work(ctx, r.GetVolumeId(), func(context.Context, string) error { return unpublish(r.GetTargetPath()) })
	}
	if err != nil {
		return nil, err
	}
	return &csi.NodeUnpublishVolumeResponse{}, nil
}

// unpublish removes only an empty place.
func unpublish(path string) error {
	if err := unmount(path); err != nil {
		return err
	}
	if info, err := os.Lstat(path); err == nil && info.Mode().IsRegular() && info.Size() > 0 {
		return refuse("%s is a file that holds data, and stays", path)
	}
	if err := os.Remove(path); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}
