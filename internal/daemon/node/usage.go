package node

import "github.com/cardd/cardd/internal/daemon/api"

// addUsage fills in where this node's reads came from, and the room in its pool.
func (n *Node) addUsage(status *api.Status) {
	cache := n.cache.Stats()
	status.Reads = api.Reads{
		RAM: cache.RAMBytes, SSD: cache.SSDBytes, Peer: cache.PeerBytes, Volunteer: cache.VolunteerBytes, Disk: cache.DiskBytes,
		Prefetched: cache.PrefetchedBytes,
	}
	status.Pool = n.manage.LastPoolSpace()
}
