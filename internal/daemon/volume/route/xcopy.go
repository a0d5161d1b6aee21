package route

import (
	"context"
	"encoding/json"
	"errors"
	"net"
	"slices"

	"github.com/cardd/cardd/internal/core/ownership"
	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/daemon/volume/owner"
	"github.com/cardd/cardd/target"
)

var errNotAttached = errors.New("the initiator is not logged in to that volume")

// borrowedUnit runs an EXTENDED COPY's reads and writes on another volume, as
// the session that the same initiator has there.
type borrowedUnit struct {
	*unit
	nexus target.Nexus
}

func (u borrowedUnit) TryExecute(*target.Command) bool { return false }

func (u borrowedUnit) Execute(ctx context.Context, c *target.Command) {
	c.Nexus = u.nexus
	u.unit.Execute(ctx, c)
}

// copyTarget finds the volume that an EXTENDED COPY names. The initiator must
// be logged in to it, and the session that asks must itself have the right to.
func (router *Router) copyTarget(n target.Nexus, naa [16]byte) (target.Unit, int, error) {
	for _, v := range router.keeper.Refresh().ByName {
		if u := unitOf(v); target.NAA(u.ID) == naa {
			nexus, err := u.sibling(n)
			return borrowedUnit{u, nexus}, u.sectorSize, err
		}
	}
	return nil, 0, target.ErrNoTarget
}

// sibling asks the node that has the session n for the initiator's session to this volume.
func (u *unit) sibling(n target.Nexus) (found target.Nexus, err error) {
	ctx, cancel := context.WithTimeout(u.keeper.Life(), owner.TellTimeout)
	defer cancel()
	for _, node := range ownership.Nodes(u.keeper.Cluster.State()) {
		if node.Port == n.Port {
			body, _ := json.Marshal(n) // it has no field that can fail
			reply, err := u.router.peers.Call(ctx, node.Name, append(appendAddress(nil, opSibling, u.ID), body...), nil)
			if err == nil {
				err = json.Unmarshal(reply, &found)
			}
			return found, err
		}
	}
	return found, errNotAttached
}

func (u *unit) serveSibling(body, reply []byte) ([]byte, error) {
	var n target.Nexus
	if err := json.Unmarshal(body, &n); err != nil {
		return nil, err
	}
	sessions := u.router.sessions.Sessions()
	asker := slices.IndexFunc(sessions, func(s target.Session) bool { return s.Nexus == n })
	if asker < 0 || !u.target().Honours(sessions[asker]) {
		return nil, errNotAttached
	}
	for _, s := range sessions {
		if s.Target == api.TargetName(u.Name) && s.Initiator == n.Initiator && host(s) == host(sessions[asker]) {
			encoded, err := json.Marshal(s.Nexus)
			return append(reply, encoded...), err
		}
	}
	return nil, errNotAttached
}

func host(s target.Session) string {
	name, _, _ := net.SplitHostPort(s.Address)
	return name
}
