package controller

import (
	"context"
	"slices"
	"strings"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/wrapperspb"

	"github.com/cardd/cardd/conf"
	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/leaf/label"
	"github.com/cardd/cardd/internal/tools/client"
	"github.com/cardd/cardd/internal/tools/csi/claim"
)

const tokenPrefix = "after:"

type paging interface {
	GetMaxEntries() int32
	GetStartingToken() string
}

// page goes by IDs, so that what comes and goes between two pages shifts nothing.
func page[T any](items []T, id func(T) string, r paging) (_ []T, next string, _ error) {
	after, ours := strings.CutPrefix(r.GetStartingToken(), tokenPrefix)
	switch {
	case r.GetMaxEntries() < 0:
		return nil, "", claim.Invalid("max_entries is negative; give 0 for all")
	case !ours && after != "":
		return nil, "", status.Errorf(codes.Aborted, "%.80q is no token of this driver; list from the start", after)
	}
	items = slices.DeleteFunc(items, func(item T) bool { return id(item) <= after })
	slices.SortFunc(items, func(a, b T) int { return strings.Compare(id(a), id(b)) })
	if most := int(r.GetMaxEntries()); most > 0 && len(items) > most {
		return items[:most], tokenPrefix + id(items[most-1]), nil
	}
	return items, "", nil
}

func (s *Service) pageOfVolumes(ctx context.Context, r paging) ([]api.Volume, string, error) {
	all, err := get[[]api.Volume](ctx, s, client.Path("volumes"))
	if err != nil {
		return nil, "", err
	}
	return page(all, func(v api.Volume) string { return v.Name }, r)
}

func describe(v api.Volume) (_ *csi.Volume, nodeIDs []string) {
	_, hosts := claim.Published(v)
	for _, host := range hosts {
		nodeIDs = append(nodeIDs, host.ID())
	}
	return &csi.Volume{VolumeId: v.Name, CapacityBytes: v.Size}, nodeIDs
}

// ListVolumes implements CSI. It has all that the token sees.
func (s *Service) ListVolumes(ctx context.Context, r *csi.ListVolumesRequest) (*csi.ListVolumesResponse, error) {
	volumes, next, err := s.pageOfVolumes(ctx, r)
	if err != nil {
		return nil, err
	}
	answer := &csi.ListVolumesResponse{NextToken: next}
	for _, v := range volumes {
		volume, hosts := describe(v)
		answer.Entries = append(answer.Entries, &csi.ListVolumesResponse_Entry{Volume: volume, Status: &csi.ListVolumesResponse_VolumeStatus{PublishedNodeIds: hosts}})
	}
	return answer, nil
}

// ControllerGetVolume implements CSI.
func (s *Service) ControllerGetVolume(ctx context.Context, r *csi.ControllerGetVolumeRequest) (*csi.ControllerGetVolumeResponse, error) {
	v, err := s.volume(ctx, r.GetVolumeId())
	if err != nil {
		return nil, err
	}
	volume, hosts := describe(v)
	return &csi.ControllerGetVolumeResponse{Volume: volume, Status: &csi.ControllerGetVolumeResponse_VolumeStatus{PublishedNodeIds: hosts}}, nil
}

func health(v api.Volume) *csi.VolumeHealth {
	h := &csi.VolumeHealth{VolumeId: v.Name}
	add := func(kind csi.VolumeHealthErrorType, reason string) {
		h.HealthStatuses = append(h.HealthStatuses, &csi.VolumeHealth_VolumeHealthEntry{Status: kind, Reason: reason, Message: v.Reason})
	}
	switch v.State {
	case "online":
	case "degraded":
		add(csi.VolumeHealthErrorType_DEGRADED, "Degraded")
	case "waiting":
		add(csi.VolumeHealthErrorType_INACCESSIBLE, "Waiting")
	default:
		add(csi.VolumeHealthErrorType_INACCESSIBLE, "Offline")
	}
	return h
}

// ControllerGetVolumeHealth implements CSI.
func (s *Service) ControllerGetVolumeHealth(ctx context.Context, r *csi.ControllerGetVolumeHealthRequest) (*csi.ControllerGetVolumeHealthResponse, error) {
	v, err := s.volume(ctx, r.GetVolumeId())
	if err != nil {
		return nil, err
	}
	return &csi.ControllerGetVolumeHealthResponse{VolumeHealth: health(v)}, nil
}

// ControllerListVolumeHealth implements CSI.
func (s *Service) ControllerListVolumeHealth(ctx context.Context, r *csi.ControllerListVolumeHealthRequest) (*csi.ControllerListVolumeHealthResponse, error) {
	volumes, next, err := s.pageOfVolumes(ctx, r)
	if err != nil {
		return nil, err
	}
	answer := &csi.ControllerListVolumeHealthResponse{NextToken: next}
	for _, v := range volumes {
		answer.Entries = append(answer.Entries, health(v))
	}
	return answer, nil
}

// GetCapacity implements CSI. Volumes are thin, so the largest may exceed what is free.
func (s *Service) GetCapacity(ctx context.Context, r *csi.GetCapacityRequest) (*csi.GetCapacityResponse, error) {
	if _, err := claim.WidestUse(r.GetVolumeCapabilities()); err != nil && len(r.GetVolumeCapabilities()) > 0 {
		return &csi.GetCapacityResponse{}, nil
	}
	class := claim.NewClass(conf.Settings{}, 0)
	if err := class.Apply(withoutClaimsOwn(r.GetParameters()), false); err != nil {
		return nil, err
	}
	pool, err := get[api.PoolSpace](ctx, s, client.Path("pool"))
	if err != nil {
		return nil, err
	}
	quotas, err := get[[]api.Quota](ctx, s, client.Path("quotas"))
	if err != nil {
		return nil, err
	}
	room := int64(claim.MaxSize)
	if pool.Limit > 0 {
		room = min(room, pool.Limit-pool.Provisioned)
	}
	for _, q := range quotas {
		if labelled, _ := label.ParseFilter(q.Label); !q.OfCaller && !labelled.Matches(class.Labels) {
			continue
		}
		if q.Size != nil {
			room = min(room, int64(*q.Size)-q.UsedSize)
		}
		if q.Volumes != nil && q.UsedVolumes >= *q.Volumes {
			room = 0
		}
	}
	if room = max(room, 0); pool.Free == 0 {
		room = 0
	}
	return &csi.GetCapacityResponse{AvailableCapacity: min(room, pool.Free), MaximumVolumeSize: wrapperspb.Int64(room)}, nil
}

// withoutClaimsOwn drops what a StorageClass has that the provisioner would fill in or take out for a claim.
func withoutClaimsOwn(parameters map[string]string) map[string]string {
	rest := map[string]string{}
	for key, value := range parameters {
		if !strings.HasPrefix(key, "csi.storage.k8s.io/") && !strings.Contains(value, "{{") {
			rest[key] = value
		}
	}
	return rest
}
