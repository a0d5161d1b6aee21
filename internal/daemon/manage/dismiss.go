package manage

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/leaf/fault"
	"github.com/cardd/cardd/internal/leaf/wake"
)

// maxStaysListed keeps the refusal of a drain readable.
const maxStaysListed = 50

// awaitLogouts has a drained node's initiators leave for other nodes. It fails
// with those that cannot, and those that have not within patience.
func (s *Service) awaitLogouts(ctx context.Context, node string, patience time.Duration) error {
	for deadline := time.Now().Add(patience); ; {
		stays, err := s.dismiss(ctx, node)
		if err != nil || len(stays) == 0 {
			return err
		}
		if time.Now().After(deadline) || !slices.ContainsFunc(stays, func(s api.Stay) bool { return s.Reason == "" }) {
			return errStays(node, stays)
		}
		if !wake.Pause(ctx, nil, pollInterval) {
			return ctx.Err()
		}
	}
}

func (s *Service) dismiss(ctx context.Context, node string) (stays []api.Stay, _ error) {
	got, err := s.at(ctx, node, call{Op: opDismiss}, nil)
	if err == nil || s.cluster.State().Upgraded() {
		return got.Stays, err
	}
	got, err = s.at(ctx, node, call{Op: opReport}, nil)
	for name, report := range got.Reports {
		for _, session := range report.Sessions {
			stays = append(stays, api.Stay{Volume: name, Initiator: session.Initiator, Address: session.Address, Reason: "the node's release cannot redirect it"})
		}
	}
	return stays, err
}

func errStays(node string, stays []api.Stay) error {
	slices.SortFunc(stays, func(a, b api.Stay) int {
		return cmp.Or(cmp.Compare(a.Volume, b.Volume), cmp.Compare(a.Initiator, b.Initiator), cmp.Compare(a.Address, b.Address))
	})
	var list strings.Builder
	for _, stay := range stays[:min(len(stays), maxStaysListed)] {
		if stay.Address == "" {
			fmt.Fprintf(&list, "\n  volume %s, %q: it has logged out, and not yet come for its redirection", stay.Volume, stay.Initiator)
		} else {
			fmt.Fprintf(&list, "\n  volume %s, %q at %s: %s", stay.Volume, stay.Initiator, stay.Address, cmp.Or(stay.Reason, "it was asked to log out, and has not"))
		}
	}
	if more := len(stays) - maxStaysListed; more > 0 {
		fmt.Fprintf(&list, "\n  and %d more, which `cardd status --json` lists", more)
	}
	return api.Errorf(fault.ErrAttached, "node %s has handed its volumes over, but these sessions stay; detach them or move their VMs, and drain it again:%s", node, &list)
}
