package route

import (
	"cmp"
	"crypto/rand"
	"errors"
	"maps"
	"slices"
	"strings"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/core/ownership"
	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/daemon/volume/owner"
	"github.com/cardd/cardd/target"
)

var (
	errStarting = errors.New("the node is starting")
	errBarred   = errors.New("the volume is being rolled back or renamed")
)

// unguessable stands in for a lost secret, so that no way to the volume takes an empty one.
var unguessable = rand.Text()

// volumeName is the inverse of api.TargetName, or "".
func volumeName(target string) string {
	if volume, ok := strings.CutPrefix(target, api.TargetPrefix); ok {
		return volume
	}
	return ""
}

// SetComplete says that a target missing from the catalog is not merely late.
func (router *Router) SetComplete() { router.complete.Store(true) }

// Complete reports whether SetComplete was called.
func (router *Router) Complete() bool { return router.complete.Load() }

// Lookup finds the target that an initiator logs in to.
func (router *Router) Lookup(name string) (target.Target, error) {
	volumes := router.keeper.Refresh()
	if volumes.ByName[volumeName(name)] == nil || barred(volumes, volumeName(name)) {
		volumes = router.keeper.CatchUp(router.keeper.Life())
	}
	u := unitOf(volumes.ByName[volumeName(name)])
	switch _, registered := volumes.State.Nodes[router.keeper.Node]; {
	case !registered || u == nil && !router.complete.Load():
		return target.Target{}, errStarting
	case u == nil:
		return target.Target{}, target.ErrNoTarget
	case barred(volumes, u.Name):
		return u.target(), errBarred
	}
	if catalog.LacksSecret(u.Record().Settings.CHAP) {
		return u.target(), api.ErrNoSecret(u.Name)
	}
	return u.target(), u.refusal()
}

func barred(volumes *owner.Index, name string) bool {
	_, holds := volumes.State.BarOn(volumes.State.Volumes[name].ID)
	return holds
}

// refusal is why initiators should use another node, if they should.
func (u *unit) refusal() error {
	switch err := u.Problem(); {
	case !u.Leased():
		return owner.ErrNoLease
	case u.Stack() != nil:
		return nil
	case errors.Is(err, errIsolated), errors.Is(err, ownership.ErrOthersReach):
		return err
	case (u.ReadOnly || u.Record().Owner == u.keeper.Node) && !ownership.MayPass(err):
		return err
	}
	return nil
}

func (u *unit) target() target.Target {
	settings := u.Record().Settings
	t := target.Target{Name: api.TargetName(u.Name), Unit: u, Allow: settings.Allow}
	if chap := settings.CHAP; chap != nil {
		t.CHAP = &target.Credentials{User: chap.User, Secret: cmp.Or(chap.Secret, unguessable)}
		if chap.MutualUser != "" {
			t.MutualCHAP = &target.Credentials{User: chap.MutualUser, Secret: chap.MutualSecret}
		}
	}
	return t
}

func (u *unit) DropSessions() {
	name := api.TargetName(u.Name)
	u.router.sessions.Drop(func(session target.Session) bool { return session.Target == name })
}

// dropRevoked ends the sessions whose logins would no longer pass.
func (u *unit) dropRevoked() {
	t := u.target()
	u.router.sessions.Drop(func(session target.Session) bool { return session.Target == t.Name && !t.Honours(session) })
}

// Targets lists every volume, by name.
func (router *Router) Targets() []target.Target {
	volumes := router.keeper.Refresh()
	if router.keeper.Cluster.Quorum() {
		volumes = router.keeper.CatchUp(router.keeper.Life())
	}
	var targets []target.Target
	for _, name := range slices.Sorted(maps.Keys(volumes.ByName)) {
		targets = append(targets, unitOf(volumes.ByName[name]).target())
	}
	return targets
}

// Portals lists every node's portal, with this node's first.
func (router *Router) Portals() []target.Portal {
	portals := []target.Portal{{Tag: 1}} // until the node is in the catalog
	for _, node := range ownership.Nodes(router.keeper.Cluster.State()) {
		if portal := (target.Portal{Address: node.Portal, Tag: node.Port}); node.Name == router.keeper.Node {
			portals[0] = target.Portal{Address: router.keeper.Portal, Tag: node.Port}
		} else {
			portals = append(portals, portal)
		}
	}
	return portals
}
