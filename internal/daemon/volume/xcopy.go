package volume

import (
	"context"
	"encoding/json"
	"errors"
	"net"
	"slices"

	"github.com/cardd/cardd/target"
)

var errNotAttached = errors.New("the initiator is not logged in to that volume")

// borrowedUnit runs an EXTENDED COPY's reads and writes on another volume, as
// the session that the same initiator has there.
type borrowedUnit struct {
	*volume
	nexus target.Nexus
}

func (u borrowedUnit) TryExecute(*target.Command) bool { return false }

func (u borrowedUnit) Execute(ctx context.Context, c *target.Command) {
	c.Nexus = u.nexus
	u.volume.Execute(ctx, c)
}

// copyTarget finds the volume that an EXTENDED COPY names. The initiator must
// be logged in to it, and the session that asks must itself have the right to.
func (m *Manager) copyTarget(n target.Nexus, naa [16]byte) (target.Unit, int, error) {
	for _, v := range m.refresh().byName {
		if target.NAA(v.id) == naa {
			nexus, err := v.sibling(n)
			return borrowedUnit{v, nexus}, v.sectorSize, err
		}
	}
	return nil, 0, target.ErrNoTarget
}

// sibling asks the node that has the session n for the initiator's session to v.
func (v *volume) sibling(n target.Nexus) (found target.Nexus, err error) {
	ctx, cancel := context.WithTimeout(v.m.life, offerTimeout)
	defer cancel()
	for _, node := range v.m.nodes() {
		if node.Port == n.Port {
			body, _ := json.Marshal(n) // it has no field that can fail
			reply, err := v.m.peers.Call(ctx, node.Name, append(appendAddress(nil, opSibling, v.id), body...), nil)
			if err == nil {
				err = json.Unmarshal(reply, &found)
			}
			return found, err
		}
	}
	return found, errNotAttached
}

func (v *volume) serveSibling(body, reply []byte) ([]byte, error) {
	var n target.Nexus
	if err := json.Unmarshal(body, &n); err != nil {
		return nil, err
	}
	sessions := v.m.sessions.Sessions()
	asker := slices.IndexFunc(sessions, func(s target.Session) bool { return s.Nexus == n })
	if asker < 0 || !v.target().Honours(sessions[asker]) {
		return nil, errNotAttached
	}
	for _, s := range sessions {
		if s.Target == TargetName(v.name) && s.Initiator == n.Initiator && host(s) == host(sessions[asker]) {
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
