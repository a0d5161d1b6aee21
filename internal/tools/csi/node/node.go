// Package node is CSI's node service. It keeps nothing in memory, so it can be killed at any time.
package node

import (
	"context"
	"errors"
	"maps"
	"strings"
	"time"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"go.uber.org/zap"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/leaf/namelock"
	"github.com/cardd/cardd/internal/leaf/wake"
	"github.com/cardd/cardd/internal/tools/attach"
	"github.com/cardd/cardd/internal/tools/csi/claim"
)

const (
	// workPatience is longer than a kubelet waits. Its next call waits for this one, and finds the work done.
	workPatience = 30 * time.Minute
	mendEvery    = 15 * time.Second
)

// Service attaches and mounts volumes on this host.
type Service struct {
	csi.UnimplementedNodeServer

	name    string
	key     func() (claim.Key, error)
	host    attach.Host
	log     *zap.Logger
	volumes namelock.Table
}

// New returns the service of the host with that name.
func New(name string, key func() (claim.Key, error), log *zap.Logger) *Service {
	warn := func(warning string) { log.Warn("attach", zap.String("warning", warning)) }
	return &Service{name: name, key: key, host: attach.ThisHost(warn), log: log}
}

// NodeGetInfo implements CSI.
func (s *Service) NodeGetInfo(context.Context, *csi.NodeGetInfoRequest) (*csi.NodeGetInfoResponse, error) {
	host, err := claim.NewHost(s.name, s.host.Initiator())
	if err != nil {
		return nil, err
	}
	return &csi.NodeGetInfoResponse{NodeId: host.ID()}, nil
}

// NodeGetCapabilities implements CSI.
func (*Service) NodeGetCapabilities(context.Context, *csi.NodeGetCapabilitiesRequest) (*csi.NodeGetCapabilitiesResponse, error) {
	var all []*csi.NodeServiceCapability
	for _, kind := range []csi.NodeServiceCapability_RPC_Type{
		csi.NodeServiceCapability_RPC_STAGE_UNSTAGE_VOLUME,
		csi.NodeServiceCapability_RPC_EXPAND_VOLUME,
		csi.NodeServiceCapability_RPC_SINGLE_NODE_MULTI_WRITER,
		csi.NodeServiceCapability_RPC_GET_VOLUME_STATS,
		csi.NodeServiceCapability_RPC_GET_VOLUME_HEALTH,
	} {
		all = append(all, &csi.NodeServiceCapability{Type: &csi.NodeServiceCapability_Rpc{Rpc: &csi.NodeServiceCapability_RPC{Type: kind}}})
	}
	return &csi.NodeGetCapabilitiesResponse{Capabilities: all}, nil
}

// work runs a change of a volume to its end, even if the caller leaves.
func (s *Service) work(ctx context.Context, volume string, change func(ctx context.Context, target string) error) error {
	unlock, err := s.volumes.Lock(ctx, volume)
	if err != nil {
		return err
	}
	defer unlock()
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), workPatience)
	defer cancel()
	return change(ctx, api.TargetName(volume))
}

func refuse(format string, args ...any) error {
	return status.Errorf(codes.FailedPrecondition, format, args...)
}

// Mend keeps giving the staged volumes the paths that they lack, until ctx ends.
func (s *Service) Mend(ctx context.Context) {
	for wake.Pause(ctx, nil, mendEvery) {
		targets := s.host.Targets()
		maps.DeleteFunc(targets, func(_, user string) bool {
			_, ours := claim.ParseTicket(user)
			return !ours
		})
		if len(targets) == 0 {
			continue
		}
		portals, err := attach.Records(ctx)
		for target, user := range targets {
			ticket, _ := claim.ParseTicket(user)
			err = errors.Join(err, s.mend(ctx, attach.Plan{Target: target, ID: ticket.VolumeID, Portals: portals[target]}))
		}
		if err != nil && ctx.Err() == nil {
			s.log.Warn("some paths stay missing", zap.Error(err))
		}
	}
}

// mend passes over a volume that is being worked on.
func (s *Service) mend(ctx context.Context, plan attach.Plan) error {
	waiting, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	unlock, busy := s.volumes.Lock(waiting, strings.TrimPrefix(plan.Target, api.TargetPrefix))
	if busy != nil {
		return nil
	}
	defer unlock()
	return s.host.Mend(ctx, plan)
}
