package cluster

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/hashicorp/raft"
	"go.uber.org/zap"

	"github.com/cardd/cardd/internal/daemon/peer"
	"github.com/cardd/cardd/internal/leaf/clock"
	"github.com/cardd/cardd/internal/leaf/wake"
)

const namesakeMemory = 30 * time.Second

// joinTarget is an address from the join list, or of a remembered peer.
type joinTarget struct {
	// node is who last answered there.
	node     string
	resolved string
	busy     bool
	due      time.Duration
	failures int
}

// join keeps trying every address at which no living member is known. That
// also heals partitions, and tells a node that lost its data where it belongs.
func (g *gossip) join(ctx context.Context) {
	c := g.cluster
	for !c.withdrawn.Load() {
		wanted := g.wantedAddresses()
		g.mu.Lock()
		for address, target := range g.targets {
			if !target.busy && clock.Now() >= target.due && !slices.Contains(wanted, address) && !slices.Contains(c.config.Join, address) {
				delete(g.targets, address)
			}
		}
		for _, address := range wanted {
			if g.targets[address] == nil {
				g.targets[address] = &joinTarget{}
			}
			if target := g.targets[address]; !target.busy && clock.Now() >= target.due {
				target.busy = true
				c.workers.Go(func() { g.joinOne(ctx, address, target) })
			}
		}
		g.mu.Unlock()
		if !wake.Pause(ctx, nil, c.timing.tick) {
			return
		}
	}
}

func (g *gossip) wantedAddresses() []string {
	c := g.cluster
	wanted := g.unreached(c.config.Join)
	alive := g.alive()
	present := map[string]bool{}
	for _, m := range alive {
		present[m.Name] = true
		// A node that restarted before gossip missed it knows nobody.
		if r := c.reign.Load(); r != nil && m.Name != c.config.Name &&
			clock.Now()-max(c.net.progress(raft.ServerID(m.instance)).heard, r.began) > c.timing.Renew {
			wanted = append(wanted, m.Address)
		}
	}
	// Gossip may have dropped this node's news, as it does a change of address
	// until the old one has failed. Telling one node again is enough.
	if !c.Quorum() && len(alive) > 1 {
		if m := alive[int(clock.Now()/c.timing.election)%len(alive)]; m.Name != c.config.Name {
			wanted = append(wanted, m.Address)
		}
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	for name, p := range g.remembered {
		if !present[name] {
			wanted = append(wanted, p.Gossip)
		}
	}
	if g.namesake.address != "" && time.Since(g.namesake.dialled) > namesakeMemory/2 {
		wanted = append(wanted, g.namesake.address)
	}
	return wanted
}

// unreached returns those addresses at which no living member is known.
func (g *gossip) unreached(addresses []string) []string {
	alive := g.alive()
	g.mu.Lock()
	defer g.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(addresses), func(address string) bool {
		target := g.targets[address]
		return slices.ContainsFunc(alive, func(m Member) bool {
			return m.Address == address || target != nil && target.node == m.Name
		})
	})
}

func (g *gossip) joinOne(ctx context.Context, address string, target *joinTarget) {
	c, began := g.cluster, clock.Now()
	lookup, cancel := context.WithTimeout(ctx, c.timing.Call)
	candidates, err := resolve(lookup, withPort(address, defaultGossipPort))
	cancel()
	for _, candidate := range candidates {
		g.mu.Lock()
		target.resolved = candidate.String()
		g.mu.Unlock()
		// Serf's own Join would make every address wait for the slowest.
		if _, err = g.serf.Memberlist().Join([]string{candidate.String()}); err == nil {
			break
		}
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	// A slow attempt earns a longer pause, so joins do not add to an overload.
	earliest := clock.Now() + min(2*(clock.Now()-began), c.timing.Call)
	target.busy, target.due = false, earliest+c.timing.Renew
	if err == nil {
		target.failures, target.due = 0, earliest+c.timing.election
		return
	}
	if target.failures++; target.failures < 10 {
		target.due = earliest + c.timing.tick
	} else if target.failures == 20 && ctx.Err() == nil {
		c.log.Warn("cannot reach a node; still trying", zap.String("address", address), zap.Error(err))
	}
	// One that has withdrawn answers the call, and says no more.
	if address == g.namesake.address && time.Since(g.namesake.dialled) > clock.Now()-began {
		g.namesake.address = ""
	}
}

func (g *gossip) dialled(address string, s peer.Stream) {
	g.mu.Lock()
	for _, target := range g.targets {
		if target.resolved == address && (s.Self || s.Node != g.cluster.config.Name) {
			target.node = s.Node
		}
	}
	g.mu.Unlock()
	if !s.Self && s.Node == g.cluster.config.Name {
		g.noteNamesake(address)
		g.mu.Lock()
		g.namesake.dialled = time.Now()
		g.mu.Unlock()
	}
}

func (g *gossip) noteNamesake(address string) {
	g.mu.Lock()
	known := g.namesake.address == address && time.Since(g.namesake.seen) < namesakeMemory
	g.namesake.address, g.namesake.seen = address, time.Now()
	g.mu.Unlock()
	if err := g.duplicateName(); !known && err != nil {
		g.cluster.log.Error(err.Error())
	}
}

// lookForOriginal has address called. It is this node's last, unless this node is a copy.
func (g *gossip) lookForOriginal(address string) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.namesake.address == "" {
		g.namesake.address, g.namesake.seen = address, time.Time{}
	}
}

var errDuplicateName = errors.New("duplicate node name")

func (g *gossip) duplicateName() error {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.namesake.address == "" || time.Since(g.namesake.seen) > namesakeMemory {
		return nil
	}
	return fmt.Errorf("%w: the node at %s is also named %q; unless this one replaces it, give each its own `node` in the config",
		errDuplicateName, g.namesake.address, g.cluster.config.Name)
}
