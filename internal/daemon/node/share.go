package node

import (
	"context"
	"maps"
	"slices"
	"time"

	"go.uber.org/zap"

	"github.com/cardd/cardd/internal/daemon/cluster"
	"github.com/cardd/cardd/replication"
)

// cacheTag is the Serf tag that says what a node's cache offers.
const cacheTag = "cache"

// offers is what the nodes last told each other.
type offers struct {
	advert   string
	adverts  map[string]string
	holders  []replication.Node
	draining bool
}

// share tells the cache and the bank who is there, and the others what this node offers.
func (n *Node) share(ctx context.Context) {
	ticker := time.NewTicker(time.Second)
	defer ticker.Stop()
	n.tasks.Go(func() { n.reportFaults(ctx) })
	var last offers
	for {
		changed := n.cluster.Changed()
		last = n.exchange(ctx, last)
		select {
		case <-changed:
		case <-ticker.C:
			n.layers.Sweep()
			paceHeap()
		case <-ctx.Done():
			return
		}
	}
}

func (n *Node) exchange(ctx context.Context, last offers) offers {
	nodes := n.cluster.State().Nodes
	now := offers{advert: n.cache.Advert(), adverts: map[string]string{}, draining: nodes[n.config.Node].Draining}
	for _, member := range n.cluster.Members() {
		if member.State != cluster.StateAlive {
			continue
		}
		if advert := member.Tags[cacheTag]; advert != "" {
			now.adverts[member.Name] = advert
		}
		if !nodes[member.Name].Draining {
			now.holders = append(now.holders, replication.Node{Name: member.Name, Domain: member.Domain, Address: member.PeerAddress})
		}
	}
	now.adverts[n.config.Node] = now.advert
	if !maps.Equal(now.adverts, last.adverts) {
		n.cache.SetPeers(maps.Clone(now.adverts))
	}
	if !slices.Equal(now.holders, last.holders) {
		n.bank.SetNodes(slices.Clone(now.holders))
	}
	if now.draining != last.draining {
		n.tasks.Go(func() {
			if err := n.cache.SetDraining(ctx, n.cluster.State().Nodes[n.config.Node].Draining); err != nil {
				n.log.Warn("cannot hand the cache over", zap.Error(err))
			}
		})
	}
	if now.advert != last.advert {
		if err := n.cluster.SetTags(map[string]string{cacheTag: now.advert}); err != nil {
			n.log.Debug("cannot publish the cache's offer", zap.Error(err))
			now.advert = ""
		}
	}
	return now
}
