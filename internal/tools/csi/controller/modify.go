package controller

import (
	"context"
	"net/http"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/status"

	"github.com/cardd/cardd/conf"
	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/tools/csi/claim"
)

// ControllerExpandVolume implements CSI.
func (s *Service) ControllerExpandVolume(ctx context.Context, r *csi.ControllerExpandVolumeRequest) (*csi.ControllerExpandVolumeResponse, error) {
	if r.GetCapacityRange().GetRequiredBytes() == 0 && r.GetCapacityRange().GetLimitBytes() == 0 {
		return nil, claim.Invalid("the request needs a capacity range")
	}
	v, err := s.volume(ctx, r.GetVolumeId())
	if err == nil {
		v, err = s.grow(ctx, v, r.GetCapacityRange())
	}
	if err != nil {
		return nil, err
	}
	// A raw device too: Linux takes a new size only at a rescan.
	return &csi.ControllerExpandVolumeResponse{CapacityBytes: v.Size, NodeExpansionRequired: true}, nil
}

func (s *Service) grow(ctx context.Context, v api.Volume, to *csi.CapacityRange) (api.Volume, error) {
	size, err := claim.Size(to, v.Size)
	if err != nil || size == v.Size {
		return v, err
	}
	return call[api.Volume](ctx, s, http.MethodPost, volumePath(v.Name, "resize"), api.Resize{Size: conf.Size(size)})
}

// ControllerModifyVolume implements CSI. A setting that is not named stays.
func (s *Service) ControllerModifyVolume(ctx context.Context, r *csi.ControllerModifyVolumeRequest) (*csi.ControllerModifyVolumeResponse, error) {
	if err := claim.NewClass(conf.Settings{}, 0).Apply(r.GetMutableParameters(), true); err != nil {
		return nil, err
	}
	_, err := s.change(ctx, r.GetVolumeId(), func(v api.Volume) (conf.Settings, error) {
		class := claim.NewClass(v.Settings, v.Size)
		err := class.Apply(r.GetMutableParameters(), true)
		return class.Settings, err
	})
	if err != nil {
		return nil, err
	}
	return &csi.ControllerModifyVolumeResponse{}, nil
}

// ValidateVolumeCapabilities implements CSI. It confirms no parameters, which a volume may have outgrown.
func (s *Service) ValidateVolumeCapabilities(ctx context.Context, r *csi.ValidateVolumeCapabilitiesRequest) (*csi.ValidateVolumeCapabilitiesResponse, error) {
	if len(r.GetVolumeCapabilities()) == 0 {
		return nil, claim.Invalid("the request needs volume capabilities")
	}
	v, err := s.volume(ctx, r.GetVolumeId())
	if err != nil {
		return nil, err
	}
	if _, err := readClass(r.GetVolumeCapabilities(), r.GetParameters(), r.GetMutableParameters(), v.Size); err != nil {
		return &csi.ValidateVolumeCapabilitiesResponse{Message: status.Convert(err).Message()}, nil
	}
	if use, _ := claim.WidestUse(r.GetVolumeCapabilities()); v.ReadOnly && !use.ReadOnly {
		return &csi.ValidateVolumeCapabilitiesResponse{Message: "volume " + v.Name + " is read-only"}, nil
	}
	return &csi.ValidateVolumeCapabilitiesResponse{Confirmed: &csi.ValidateVolumeCapabilitiesResponse_Confirmed{
		VolumeCapabilities: r.GetVolumeCapabilities(), VolumeContext: r.GetVolumeContext(),
	}}, nil
}
