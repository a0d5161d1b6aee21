package controller

import (
	"cmp"
	"context"
	"crypto/rand"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"go.uber.org/zap"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/cardd/cardd/conf"
	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/tools/attach"
	"github.com/cardd/cardd/internal/tools/client"
	"github.com/cardd/cardd/internal/tools/csi/claim"
)

const (
	// maxPortals keeps a publish context under CSI's 4 KiB.
	maxPortals   = 64
	movePatience = 5 * time.Second
)

// ControllerPublishVolume implements CSI: it lets one more host log in.
func (s *Service) ControllerPublishVolume(ctx context.Context, r *csi.ControllerPublishVolumeRequest) (*csi.ControllerPublishVolumeResponse, error) {
	id := r.GetVolumeId()
	use, err := claim.UseOf(r.GetVolumeCapability())
	if err = cmp.Or(claim.Require("a volume ID", id, "a node ID", r.GetNodeId()), err); err != nil {
		return nil, err
	}
	host, known := claim.ParseHost(r.GetNodeId())
	if !known {
		return nil, status.Errorf(codes.NotFound, "there is no node %.80q; give the ID that NodeGetInfo returns", r.GetNodeId())
	}
	use.ReadOnly = use.ReadOnly || r.GetReadonly()
	unlock, err := s.volumes.Lock(ctx, id)
	if err != nil {
		return nil, err
	}
	defer unlock()
	// Nothing of it has that label, so the answer is short.
	cluster, err := get[api.Status](ctx, s, client.Path("status")+"?label="+claim.Driver)
	if err != nil {
		return nil, err
	}
	v, ticket, err := s.admit(ctx, id, host, use)
	if err != nil {
		return nil, err
	}
	portals, local := rankPortals(cluster.Members, host.Name, v.Owner)
	if len(portals) == 0 {
		return nil, status.Error(codes.Unavailable, "no node names an iSCSI portal yet; try again")
	}
	if local != "" && (local != v.Owner || len(v.Sessions) == 0) && !use.Shared && !v.Pinned && !v.ReadOnly {
		s.bringHome(ctx, id, local)
	}
	return &csi.ControllerPublishVolumeResponse{PublishContext: claim.Pass{Ticket: ticket, Initiator: host.Initiator, Portals: portals}.Context()}, nil
}

func (s *Service) admit(ctx context.Context, id string, host claim.Host, use claim.Use) (v api.Volume, ticket claim.Ticket, _ error) {
	key, err := s.key()
	if err != nil {
		return v, ticket, err
	}
	v, err = s.change(ctx, id, func(v api.Volume) (conf.Settings, error) {
		p, err := claim.Publish(v, host, claim.Ticket{VolumeID: v.ID, Use: use, KeyID: key.ID(), Nonce: rand.Text()})
		for _, evicted := range p.Admit {
			err = cmp.Or(err, s.do(ctx, http.MethodPost, volumePath(id, "admit"), api.Initiator{Initiator: evicted}))
		}
		if ticket = p.Ticket; p.Allow != nil {
			if v.Allow, v.CHAP = p.Allow, new(key.CHAP(ticket)); !v.ReadOnly {
				v.Attach = use.Attach()
			}
		}
		return v.Settings, err
	})
	if now, hosts := claim.Published(v); err == nil && (now != ticket || !slices.Contains(hosts, host) || slices.Contains(v.Evicted, host.Initiator)) {
		err = status.Errorf(codes.Aborted, "volume %s has changed meanwhile; try again", id)
	}
	return v, ticket, err
}

// rankPortals puts first the node that has the host's name, if one does and takes work, and then the owner.
func rankPortals(members []api.Member, host, owner string) (portals []string, local string) {
	short, _, _ := strings.Cut(host, ".")
	rank := func(m api.Member) int {
		named := strings.ToLower(m.Name)
		return slices.Index([]bool{m.State == "alive" && !m.Draining && (named == host || named == short), m.Name == owner, m.State == "alive" && !m.Draining, true}, true)
	}
	for _, m := range slices.SortedStableFunc(slices.Values(members), func(a, b api.Member) int { return rank(a) - rank(b) }) {
		portal := attach.PortalOf(m)
		if portal != "" && rank(m) == 0 {
			local = m.Name
		}
		if portal != "" && len(portals) < maxPortals && !slices.Contains(portals, portal) {
			portals = append(portals, portal)
		}
	}
	return portals, local
}

// bringHome moves a volume to its host's node. Multipath would otherwise go on using the former owner's path.
// If it is there already, the move holds it there while the host probes its other paths.
func (s *Service) bringHome(ctx context.Context, id, node string) {
	ctx, cancel := context.WithTimeout(ctx, movePatience)
	defer cancel()
	if err := s.do(ctx, http.MethodPost, volumePath(id, "move"), api.Move{Node: node}); err != nil {
		s.log.Warn("the volume may be served from another host", zap.String("volume", id), zap.Error(err))
	}
}

// ControllerUnpublishVolume implements CSI. Once it returns, no write of that host lands, whether it lives or not.
func (s *Service) ControllerUnpublishVolume(ctx context.Context, r *csi.ControllerUnpublishVolumeRequest) (*csi.ControllerUnpublishVolumeResponse, error) {
	id := r.GetVolumeId()
	unlock, err := s.volumes.Lock(ctx, id)
	if err != nil {
		return nil, err
	}
	defer unlock()
	v, err := s.volume(ctx, id)
	if unlessGone(err) != nil {
		return nil, err
	}
	_, hosts := claim.Published(v)
	switch host, known := claim.ParseHost(r.GetNodeId()); {
	case r.GetNodeId() == "":
	case !known || !claim.IsName(id):
		hosts = nil
	case err != nil:
		hosts = []claim.Host{host} // a node's description may lag behind; its refusal to evict does not
	default:
		hosts = claim.ToFence(v, host)
	}
	for _, host := range hosts {
		if err := unlessGone(s.fence(ctx, id, host)); err != nil {
			return nil, err
		}
	}
	return &csi.ControllerUnpublishVolumeResponse{}, nil
}

// fence leaves the initiator evicted, so that a login that has passed the old allow list cannot take the volume.
func (s *Service) fence(ctx context.Context, id string, host claim.Host) error {
	if err := s.do(ctx, http.MethodPost, volumePath(id, "evict"), api.Initiator{Initiator: host.Initiator}); err != nil {
		return err
	}
	_, err := s.change(ctx, id, func(v api.Volume) (conf.Settings, error) {
		v.Allow = claim.Without(v, host)
		return v.Settings, nil
	})
	return err
}
