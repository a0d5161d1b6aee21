package node

import (
	"context"
	"errors"
	"strings"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/cardd/cardd/internal/tools/attach"
	"github.com/cardd/cardd/internal/tools/csi/claim"
)

// maxPaths bounds the sessions that a volume costs in a large cluster.
const maxPaths = 4

// recorded gives the ticket under which this host has a target, or last had it, and whether it has any record of it.
func recorded(ctx context.Context, target string) (ticket claim.Ticket, known bool, _ error) {
	users, err := attach.Users(ctx, target)
	for _, user := range users {
		if ticket, ours := claim.ParseTicket(user); ours {
			return ticket, true, nil
		}
	}
	return ticket, len(users) > 0, err
}

// dropFormer clears away what a host still has from before it was fenced, or lost its last session.
// Another may have written since, so none of what waits in its caches may land.
func (s *Service) dropFormer(ctx context.Context, target string, st staging) error {
	former, _, err := recorded(ctx, target)
	switch up, sessions := s.host.Find(target).Up(); {
	case err != nil:
		return err
	case sessions > 0 && former == claim.Ticket{}:
		return refuse("this host is logged in to the volume by other means; log out, as with `cardd detach`")
	case former == claim.Ticket{}, former == st.Ticket && sessions > 0:
		return nil
	case up > 0:
		return status.Error(codes.Aborted, "the volume works here under another publication; try again")
	}
	if err := s.host.Abandon(ctx, target, former.VolumeID); err != nil {
		return err
	}
	return s.unstage(ctx, target, st.path)
}

// login uses several portals with multipath, and else the first that works.
func (s *Service) login(ctx context.Context, target string, pass claim.Pass) (d attach.Device, _ error) {
	key, err := s.key()
	if err != nil {
		return d, err
	}
	if key.ID() != pass.KeyID {
		return d, refuse("the volume was published under another CHAP key; give the controller and the nodes the same, and have the pod made anew")
	}
	if now := strings.ToLower(s.host.Initiator()); now != pass.Initiator {
		return d, refuse("the volume admits %q, and /etc/iscsi/initiatorname.iscsi has %q; start iscsid, then the driver again, and have the pod made anew", pass.Initiator, now)
	}
	up, down := attach.Reachable(ctx, pass.Portals)
	if up = up[:min(len(up), maxPaths)]; len(up) == 0 {
		return d, status.Errorf(codes.Unavailable, "no portal answers (%s); check that each node's iscsi.listen is open to this host", strings.Join(down, ", "))
	}
	plan := attach.Plan{Target: target, ID: pass.VolumeID, CHAP: key.CHAP(pass.Ticket), Manual: true}
	if attach.HasMultipath(ctx) {
		plan.Portals, plan.Later = up, down[:min(len(down), maxPaths-len(up))]
		return s.host.Attach(ctx, plan)
	}
	for _, portal := range up {
		// An earlier try may have left a session at another portal.
		if err = s.logout(ctx, target); err != nil {
			break
		}
		plan.Portals = []string{portal}
		if d, err = s.host.Attach(ctx, plan); err == nil {
			break
		}
	}
	return d, err
}

// logout leaves alone the sessions that are not the driver's.
func (s *Service) logout(ctx context.Context, target string) error {
	ticket, known, err := recorded(ctx, target)
	_, sessions := s.host.Find(target).Up()
	switch {
	case sessions == 0 && errors.Is(err, attach.ErrNoIscsiadm):
		return nil
	case err != nil, sessions == 0 && !known, sessions > 0 && ticket == claim.Ticket{}:
		return err
	}
	return s.host.Forget(ctx, target, ticket.VolumeID)
}
