package cluster

import (
	"context"
	"crypto/rand"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"

	"go.uber.org/zap"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/leaf/clock"
	"github.com/cardd/cardd/internal/leaf/wake"
)

// newGroup names a new history. Its shape tells whichever founder comes to lead
// whether all of them read format 2, without their having to be there.
func newGroup(format int) string {
	if format < 2 {
		return rand.Text()
	}
	return catalog.NewID()
}

func foundingFormat(group string) int {
	if len(group) == len(catalog.NewID()) {
		return 2
	}
	return 0
}

// holdouts lists the nodes that do not say, now, that they read the newest
// format. An earlier answer will not do, since a node may be rolled back.
func (r *reign) holdouts(ctx context.Context) (names []string) {
	instances := map[string]string{}
	for name, node := range r.State().Nodes {
		instances[name] = node.Instance
	}
	for _, server := range r.servers() {
		instances[string(server.Address)] = string(server.ID)
	}
	maps.DeleteFunc(instances, func(_, instance string) bool { return instance == r.store.instance })
	ctx, cancel := context.WithTimeout(ctx, r.timing.election)
	defer cancel()
	var mu sync.Mutex
	var asking sync.WaitGroup
	for name, instance := range instances {
		asking.Go(func() {
			reply, err := r.ask(ctx, name, request{Op: opRaftTerm})
			if err != nil || reply.Instance != instance || reply.Format < catalog.NewestFormat {
				mu.Lock()
				defer mu.Unlock()
				names = append(names, name)
			}
		})
	}
	asking.Wait()
	slices.Sort(names)
	return names
}

// upgrade switches the cluster to the newest format, unless nodes hold it back.
func (r *reign) upgrade(ctx context.Context) (holdouts []string, err error) {
	if r.State().Format >= catalog.NewestFormat {
		return nil, nil
	}
	// No node is admitted between the question and the switch.
	if err := r.reshaping.Acquire(ctx, 1); err != nil {
		return nil, err
	}
	defer r.reshaping.Release(1)
	if holdouts = r.holdouts(ctx); len(holdouts) > 0 {
		return holdouts, nil
	}
	err = r.update(ctx, func(tx *catalog.Tx) error {
		tx.SetFormat(catalog.NewestFormat)
		return nil
	})
	if err == nil {
		r.log.Info("the cluster has switched formats; older releases can no longer join it", zap.Int("format", catalog.NewestFormat))
	}
	return nil, err
}

func (r *reign) keepUpgrading(ctx context.Context) {
	defer r.faults.set(faultFormat, nil)
	for r.State().Format < catalog.NewestFormat {
		if holdouts, _ := r.upgrade(ctx); len(holdouts) > 0 && clock.Now()-r.began > r.timing.upgrade {
			r.faults.set(faultFormat, fmt.Errorf("the cluster keeps its old format, which lacks some protections, for node %s; "+
				"upgrade and start it, or take it out with `cardd node remove`", strings.Join(holdouts, ", ")))
		}
		if !wake.Pause(ctx, nil, r.timing.Renew) {
			return
		}
	}
}

// shutOutOlder waits for the switch, and then closes this node's ports and its
// data directory to releases that would misread them.
func (c *Cluster) shutOutOlder(ctx context.Context) {
	for ctx.Err() == nil {
		changed := c.Changed()
		if c.State().Upgraded() {
			c.peers.Require(2)
			if c.store.amend(func(id *identity) { id.Version = storeVersion }) == nil {
				return
			}
		}
		wake.Pause(ctx, changed, c.timing.election)
	}
}
