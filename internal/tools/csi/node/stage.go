package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"k8s.io/mount-utils"

	"github.com/cardd/cardd/internal/tools/attach"
	"github.com/cardd/cardd/internal/tools/csi/claim"
	"github.com/cardd/cardd/internal/tools/csi/filesystem"
)

// staging is a checked request.
type staging struct {
	claim.Pass
	path  string
	block bool
	wish  filesystem.Wish
	flags []string
}

// stagingRequest is what the requests to stage and to publish have in common.
type stagingRequest interface {
	GetVolumeId() string
	GetStagingTargetPath() string
	GetVolumeCapability() *csi.VolumeCapability
	GetPublishContext() map[string]string
	GetVolumeContext() map[string]string
}

func readStaging(r stagingRequest) (st staging, _ error) {
	c := r.GetVolumeCapability()
	use, err := claim.UseOf(c)
	if err = cmp.Or(claim.Require("a volume ID", r.GetVolumeId(), "a staging path", r.GetStagingTargetPath()), err); err != nil {
		return st, err
	}
	if !claim.IsName(r.GetVolumeId()) {
		return st, status.Errorf(codes.NotFound, "there is no volume %.80q", r.GetVolumeId())
	}
	st = staging{path: r.GetStagingTargetPath(), block: c.GetBlock() != nil, flags: flagsOf(c)}
	if st.Pass, err = claim.PassIn(r.GetPublishContext()); err != nil {
		return st, err
	}
	if st.Shared && !st.ReadOnly && !st.block {
		return st, refuse("the volume is published as a shared device, and cannot be mounted")
	}
	st.wish = filesystem.Wish{VolumeID: st.VolumeID, Unused: st.First, ReadOnly: st.ReadOnly || use.ReadOnly || slices.Contains(st.flags, "ro")}
	format, err := claim.FormatIn(r.GetVolumeContext())
	if err == nil && !st.block {
		st.wish.AnyKind = claim.FileSystem(c) == "" && format["fstype"] == ""
		st.wish.Kind, st.wish.Args, err = format.Arguments(claim.FileSystem(c))
	}
	return st, err
}

func flagsOf(c *csi.VolumeCapability) []string {
	return strings.FieldsFunc(strings.Join(c.GetMount().GetMountFlags(), ","), func(r rune) bool { return r == ',' })
}

// NodeStageVolume implements CSI: it logs in, and mounts the file system.
func (s *Service) NodeStageVolume(ctx context.Context, r *csi.NodeStageVolumeRequest) (*csi.NodeStageVolumeResponse, error) {
	st, err := readStaging(r)
	if err == nil {
		err = s.work(ctx, r.GetVolumeId(), func(ctx context.Context, target string) error { return s.stage(ctx, target, st) })
	}
	if err != nil {
		return nil, err
	}
	return &csi.NodeStageVolumeResponse{}, nil
}

func (s *Service) stage(ctx context.Context, target string, st staging) error {
	if err := s.dropFormer(ctx, target, st); err != nil {
		return claim.Unsettled(err)
	}
	all, err := readMounts()
	if err != nil {
		return claim.Unsettled(err)
	}
	d := s.host.Find(target)
	staged, isMounted := all.at(st.path)
	elsewhere, inUse := all.other(d, st.path)
	switch {
	case isMounted && (st.block || !staged.isOf(d) || staged.readOnly != st.wish.ReadOnly || !st.wish.Accepts(staged.kind)):
		return status.Errorf(codes.AlreadyExists, "%s has another volume, or this one in another way; unstage that first", st.path)
	case isMounted:
		return claim.Unsettled(fill(ctx, d, staged.kind, st))
	case inUse && st.block && elsewhere.block:
		return d.Is(st.VolumeID)
	case inUse:
		return refuse("the volume is mounted at %s; unpublish and unstage it there first", elsewhere.path)
	}
	if err = s.setUp(ctx, target, st); err == nil {
		return nil
	}
	if left := s.unstage(ctx, target, st.path); left != nil {
		return claim.Unsettled(fmt.Errorf("%s; and its session stays: %s", status.Convert(err).Message(), status.Convert(left).Message()))
	}
	if errors.Is(err, filesystem.ErrForeign) {
		return refuse("%v", err)
	}
	return err
}

func (s *Service) setUp(ctx context.Context, target string, st staging) error {
	d, err := s.login(ctx, target, st.Pass)
	// One host alone may replay a journal; several at once would destroy the file system.
	if err == nil && st.wish.ReadOnly && (st.block || st.Shared) {
		err = protect(d.Path, true, false)
	}
	if err != nil || st.block {
		return err
	}
	kind, err := filesystem.Prepare(ctx, d.Path, st.wish)
	if err == nil {
		err = os.MkdirAll(st.path, 0o750)
	}
	if err != nil {
		return err
	}
	options := st.flags
	if kind == "xfs" {
		options = append(options, "nouuid") // a clone has its source's
	}
	if st.wish.ReadOnly {
		options = append(options, "ro")
	}
	if err := new(mount.Mounter).MountSensitiveWithoutSystemd(d.Path, st.path, kind, nil, options); err != nil && st.Shared {
		return fmt.Errorf("%w; if its journal needs a replay, mount the volume once as ReadWriteOnce", err)
	} else if err != nil {
		return err
	}
	return fill(ctx, d, kind, st)
}

// fill grows the file system of a volume that was restored to a larger size, or grown while it was away.
func fill(ctx context.Context, d attach.Device, kind string, st staging) error {
	if outgrown, err := filesystem.Outgrown(kind, d.Path); err != nil || !outgrown || st.wish.ReadOnly {
		return err
	}
	return filesystem.Grow(ctx, kind, d.Path, st.path)
}

// NodeUnstageVolume implements CSI.
func (s *Service) NodeUnstageVolume(ctx context.Context, r *csi.NodeUnstageVolumeRequest) (*csi.NodeUnstageVolumeResponse, error) {
	err := claim.Require("a volume ID", r.GetVolumeId(), "a staging path", r.GetStagingTargetPath())
	if err == nil && claim.IsName(r.GetVolumeId()) {
		err = s.work(ctx, r.GetVolumeId(), func(ctx context.Context, target string) error {
			return cmp.Or(unmark(r.GetStagingTargetPath()), s.unstage(ctx, target, r.GetStagingTargetPath()))
		})
	}
	if err != nil {
		return nil, err
	}
	return &csi.NodeUnstageVolumeResponse{}, nil
}

func (s *Service) unstage(ctx context.Context, target, path string) error {
	all, err := readMounts()
	if err != nil {
		return err
	}
	d := s.host.Find(target)
	if m, inUse := all.other(d, path); inUse {
		return refuse("the volume is still mounted at %s; unpublish it first", m.path)
	}
	// With no session left no path can return, and writes that queue would hold the device for ever.
	if _, sessions := d.Up(); sessions == 0 {
		if former, _, _ := recorded(ctx, target); former != (claim.Ticket{}) { // or else the logout says what is wrong
			err = s.host.Abandon(ctx, target, former.VolumeID)
		}
	}
	if err == nil {
		err = unmount(path)
	}
	if err != nil {
		return err
	}
	return s.logout(ctx, target)
}
