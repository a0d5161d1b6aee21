package controller

import (
	"cmp"
	"context"
	"crypto/rand"
	"net/http"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/cardd/cardd/conf"
	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/tools/client"
	"github.com/cardd/cardd/internal/tools/csi/claim"
)

// origin is what a new volume is made from.
type origin struct {
	size int64
	// backup is set if only that is left of the snapshot.
	backup *api.Backup
}

// CreateVolume implements CSI.
func (s *Service) CreateVolume(ctx context.Context, r *csi.CreateVolumeRequest) (*csi.CreateVolumeResponse, error) {
	if err := claim.Require("a name", r.GetName()); err != nil {
		return nil, err
	}
	// Before anything is asked of cardd, and again once the size is known.
	class, err := classFor(r, 0)
	if err != nil {
		return nil, err
	}
	name := claim.VolumeName(r.GetName())
	unlock, err := s.volumes.Lock(ctx, name)
	if err != nil {
		return nil, err
	}
	defer unlock()
	v, err := s.volume(ctx, name)
	if notFound(err) {
		if v, err = s.create(ctx, name, r, class.Format); err != nil {
			v, err = s.afterFailure(ctx, name, err)
		}
	}
	if err != nil {
		return nil, err
	}
	if v.Labels[claim.RequestLabel] != class.Labels[claim.RequestLabel] {
		return nil, status.Errorf(codes.AlreadyExists, "volume %s exists, and was made from another source or with other parameters; choose another name", name)
	}
	if v.RestoredFrom != "" && claim.IsNew(v) && v.Size < r.GetCapacityRange().GetRequiredBytes() { // a restore takes no size
		if v, err = s.growOrDelete(ctx, v, r.GetCapacityRange()); err != nil {
			return nil, err
		}
	}
	if !claim.Fits(v.Size, r.GetCapacityRange()) {
		return nil, status.Errorf(codes.AlreadyExists, "volume %s exists with %d bytes; ask for that size, or choose another name", name, v.Size)
	}
	return &csi.CreateVolumeResponse{Volume: &csi.Volume{VolumeId: name, CapacityBytes: v.Size, VolumeContext: class.Format, ContentSource: r.GetVolumeContentSource()}}, nil
}

// afterFailure passes a failure on only if there is no volume, since Kubernetes would never delete that. An earlier try may have got through.
func (s *Service) afterFailure(ctx context.Context, name string, failure error) (api.Volume, error) {
	v, err := s.volume(ctx, name)
	if notFound(err) {
		return v, failure
	}
	return v, claim.Unsettled(err)
}

func (s *Service) growOrDelete(ctx context.Context, v api.Volume, to *csi.CapacityRange) (api.Volume, error) {
	grown, err := s.grow(ctx, v, to)
	if code := status.Code(err); code != codes.ResourceExhausted && code != codes.OutOfRange {
		return grown, claim.Unsettled(err)
	}
	if left := s.do(ctx, http.MethodPost, volumePath(v.Name, "retire"), nil); left != nil {
		return v, claim.Unsettled(err)
	}
	return v, err
}

func sourceOf(r *csi.CreateVolumeRequest) string {
	return cmp.Or(r.GetVolumeContentSource().GetSnapshot().GetSnapshotId(), r.GetVolumeContentSource().GetVolume().GetVolumeId())
}

// readClass checks parameters against the capabilities that a volume is to have.
func readClass(capabilities []*csi.VolumeCapability, parameters, mutable map[string]string, size int64) (*claim.Class, error) {
	use, err := claim.WidestUse(capabilities)
	class := claim.NewClass(conf.Settings{}, size)
	if err = cmp.Or(err, class.Apply(parameters, false), class.Apply(mutable, true)); err != nil {
		return nil, err
	}
	if class.Attach = cmp.Or(class.Attach, use.Attach()); class.Attach != use.Attach() {
		return nil, claim.Invalid(`parameter "attach": this access mode is always %s; leave the parameter out`, use.Attach())
	}
	for _, c := range capabilities {
		if _, _, err := class.Format.Arguments(claim.FileSystem(c)); err != nil && c.GetMount() != nil {
			return nil, err
		}
	}
	return class, nil
}

func classFor(r *csi.CreateVolumeRequest, size int64) (*claim.Class, error) {
	class, err := readClass(r.GetVolumeCapabilities(), r.GetParameters(), r.GetMutableParameters(), size)
	if err != nil {
		return nil, err
	}
	if r.GetVolumeContentSource() != nil && sourceOf(r) == "" {
		return nil, claim.Invalid("the content source names no snapshot and no volume")
	}
	// Until it is published nobody may log in, and nobody has this secret.
	class.Allow, class.CHAP = claim.Allowing(class.Allow), &conf.CHAP{User: claim.NewUser, Secret: rand.Text()}
	class.Labels[claim.RequestLabel] = claim.RequestDigest(sourceOf(r), r.GetParameters())
	return class, nil
}

func (s *Service) create(ctx context.Context, name string, r *csi.CreateVolumeRequest, format claim.Format) (v api.Volume, _ error) {
	from, err := s.findOrigin(ctx, r.GetVolumeContentSource())
	if err != nil {
		return v, err
	}
	size, err := claim.Size(r.GetCapacityRange(), from.size)
	if err != nil {
		return v, err
	}
	for _, c := range r.GetVolumeCapabilities() {
		if least := format.LeastSize(c); sourceOf(r) == "" && size < least {
			if size = least; !claim.Fits(size, r.GetCapacityRange()) {
				return v, status.Errorf(codes.OutOfRange, "that file system needs %s; raise the limit", conf.Size(least))
			}
		}
	}
	class, err := classFor(r, size)
	if err != nil {
		return v, err
	}
	if from.backup == nil {
		request := api.CreateVolume{Name: name, Size: conf.Size(size), From: sourceOf(r), Settings: class.Settings}
		if request.From == "" { // a file system would not survive another sector size
			request.SectorSize = class.SectorSize
		}
		return call[api.Volume](ctx, s, http.MethodPost, client.Path("volumes"), request)
	}
	body := patchBetween(from.backup.Settings, class.Settings)
	body["name"] = name
	return call[api.Volume](ctx, s, http.MethodPost, client.Path("backups", from.backup.Volume, from.backup.Snapshot, "restore"), body)
}

func (s *Service) findOrigin(ctx context.Context, source *csi.VolumeContentSource) (origin, error) {
	switch {
	case source.GetVolume() != nil:
		v, err := s.volume(ctx, source.GetVolume().GetVolumeId())
		return origin{size: v.Size}, err
	case source.GetSnapshot() != nil:
		found, backup, err := s.findSnapshot(ctx, source.GetSnapshot().GetSnapshotId())
		return origin{found.Size, backup}, err
	}
	return origin{}, nil
}

// DeleteVolume implements CSI. The volume's snapshots stay.
func (s *Service) DeleteVolume(ctx context.Context, r *csi.DeleteVolumeRequest) (*csi.DeleteVolumeResponse, error) {
	unlock, err := s.volumes.Lock(ctx, r.GetVolumeId())
	if err != nil {
		return nil, err
	}
	defer unlock()
	v, err := s.volume(ctx, r.GetVolumeId())
	if _, hosts := claim.Published(v); len(hosts) > 0 {
		return nil, status.Errorf(codes.FailedPrecondition, "volume %s is published to %s; unpublish it first", v.Name, hosts[0].ID())
	}
	// A node's description may lag behind; its refusal to delete does not.
	if unlessGone(err) == nil && claim.IsName(r.GetVolumeId()) {
		err = s.do(ctx, http.MethodPost, volumePath(r.GetVolumeId(), "retire"), nil)
	}
	if err = unlessGone(err); err != nil {
		return nil, err
	}
	return &csi.DeleteVolumeResponse{}, nil
}
