package volume

import (
	"errors"
	"maps"
	"slices"
	"strings"

	"github.com/cardd/cardd/target"
)

const targetPrefix = "iqn.2026-12.local.cardd:"

var (
	errStarting = errors.New("the node is starting")
	errNoLease  = errors.New("this node has no lease from the cluster, so it serves no writable volume")
)

// TargetName is the iSCSI name of a volume.
func TargetName(volume string) string { return targetPrefix + volume }

func (i *index) byTarget(name string) *volume {
	if volume, ok := strings.CutPrefix(name, targetPrefix); ok {
		return i.byName[volume]
	}
	return nil
}

// Lookup finds the target that an initiator logs in to.
func (m *Manager) Lookup(name string) (target.Target, error) {
	volumes := m.refresh()
	if volumes.byTarget(name) == nil {
		volumes = m.catchUp(m.life)
	}
	v := volumes.byTarget(name)
	switch _, registered := volumes.state.Nodes[m.name]; {
	case !registered || v == nil && !m.complete.Load():
		return target.Target{}, errStarting
	case v == nil:
		return target.Target{}, target.ErrNoTarget
	}
	return v.target(), v.refusal()
}

// refusal is why initiators should use another node, if they should.
func (v *volume) refusal() error {
	switch err := v.trouble(); {
	case !v.leased():
		return errNoLease
	case v.stack.Load() != nil:
		return nil
	case errors.Is(err, errIsolated), errors.Is(err, errOthersReach):
		return err
	case (v.readOnly || v.record.Load().Owner == v.m.name) && !mayPass(err):
		return err
	}
	return nil
}

func (v *volume) target() target.Target {
	settings := v.record.Load().Settings
	t := target.Target{Name: TargetName(v.name), Unit: v, Allow: settings.Allow}
	if chap := settings.CHAP; chap != nil {
		t.CHAP = &target.Credentials{User: chap.User, Secret: chap.Secret}
		if chap.MutualUser != "" {
			t.MutualCHAP = &target.Credentials{User: chap.MutualUser, Secret: chap.MutualSecret}
		}
	}
	return t
}

func (v *volume) dropSessions() {
	name := TargetName(v.name)
	v.m.sessions.Drop(func(session target.Session) bool { return session.Target == name })
}

// dropRevoked ends the sessions whose logins would no longer pass.
func (v *volume) dropRevoked() {
	t := v.target()
	v.m.sessions.Drop(func(session target.Session) bool { return session.Target == t.Name && !t.Honours(session) })
}

// Targets lists every volume, by name.
func (m *Manager) Targets() []target.Target {
	volumes := m.refresh()
	if m.cluster.Quorum() {
		volumes = m.catchUp(m.life)
	}
	var targets []target.Target
	for _, name := range slices.Sorted(maps.Keys(volumes.byName)) {
		targets = append(targets, volumes.byName[name].target())
	}
	return targets
}

// Portals lists every node's portal, with this node's first.
func (m *Manager) Portals() []target.Portal {
	portals := []target.Portal{{Tag: 1}} // until the node is in the catalog
	for _, node := range m.nodes() {
		if portal := (target.Portal{Address: node.Portal, Tag: node.Port}); node.Name == m.name {
			portals[0] = target.Portal{Address: m.portal, Tag: node.Port}
		} else {
			portals = append(portals, portal)
		}
	}
	return portals
}
