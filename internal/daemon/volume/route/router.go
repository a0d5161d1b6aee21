// Package route takes each SCSI command to the node that owns its volume, and
// holds it while there is none. It lies above the SCSI unit, and never opens a volume.
package route

import (
	"sync/atomic"

	"github.com/cardd/cardd/internal/daemon/peer"
	"github.com/cardd/cardd/internal/daemon/volume/owner"
	"github.com/cardd/cardd/target"
)

// Sessions is the iSCSI server that logs initiators in to the volumes.
type Sessions interface {
	Sessions() []target.Session
	Drop(match func(target.Session) bool)
	AskLogout(match func(target.Session) bool)
}

// Router is a node's directory of targets, and its owner.Fronts.
type Router struct {
	keeper   *owner.Keeper
	peers    peer.Channel
	sessions Sessions
	complete atomic.Bool // the config's volumes are all in the catalog
	faults   atomic.Pointer[[]string]
}

// New returns the router for the keeper's volumes.
func New(keeper *owner.Keeper) *Router {
	return &Router{keeper: keeper, peers: keeper.Cluster.Peers().Channel(peer.ServiceVolume).Elastic().Brisk()}
}

// Start sets the keeper going, and then answers other nodes.
func (router *Router) Start(sessions Sessions, onOpen func(*owner.Stack)) {
	router.sessions = sessions
	router.keeper.Run(router, onOpen)
	router.keeper.Cluster.Peers().Handle(peer.ServiceVolume, router.serve, router.tryServe)
}

// unitOf gives nil for nil.
func unitOf(v *owner.Volume) *unit {
	if v == nil {
		return nil
	}
	return v.Front.(*unit)
}

// Attached implements owner.Fronts.
func (router *Router) Attached() map[string]bool {
	attached := map[string]bool{}
	for _, session := range router.sessions.Sessions() {
		attached[volumeName(session.Target)] = true
	}
	return attached
}

// DropWriters implements owner.Fronts.
func (router *Router) DropWriters() {
	volumes := router.keeper.Refresh()
	router.sessions.Drop(func(session target.Session) bool {
		v := volumes.ByName[volumeName(session.Target)]
		return v == nil || !v.ReadOnly
	})
}
