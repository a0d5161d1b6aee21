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
	// asker is the session of the copy, and nexus the one that it borrows.
	asker, nexus target.Nexus
	// term is the last in which that session was found, and lost says that it was not.
	term uint64
	lost bool
}

func (u *borrowedUnit) TryExecute(*target.Command) bool { return false }

func (u *borrowedUnit) Execute(ctx context.Context, c *target.Command) {
	c.Nexus = u.nexus
	u.executeFor(ctx, c, u)
}

// lentFor reports whether a command may run in a term. An eviction ends the session and
// then the term, but not the copy, which so looks for the session in each. Nil is a session's own command.
func (u *borrowedUnit) lentFor(term uint64) bool {
	if u != nil && !u.lost && u.term != term {
		found, err := u.sibling(u.asker)
		u.term, u.lost = term, err != nil || found != u.nexus
	}
	return !u.recalled()
}

// recalled reports whether the copy waits in vain.
func (u *borrowedUnit) recalled() bool {
	return u != nil && (u.lost || u.Record().Refusal(u.nexus.Initiator) != nil)
}

// copyTarget finds the volume that an EXTENDED COPY names. The initiator must
// be logged in to it, and the session that asks must itself have the right to.
func (router *Router) copyTarget(n target.Nexus, naa [16]byte) (target.Unit, int, error) {
	for _, v := range router.keeper.Refresh().ByName {
		if u := unitOf(v); target.NAA(u.ID) == naa {
			term := u.Record().Term
			nexus, err := u.sibling(n)
			return &borrowedUnit{unit: u, asker: n, nexus: nexus, term: term}, u.sectorSize, err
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
