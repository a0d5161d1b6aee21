package node

import (
	"context"
	"slices"
	"time"

	"go.uber.org/zap"
)

// faults lists what is wrong with this node's own storage, by the part that has noticed.
func (n *Node) faults() map[string][]error {
	return map[string][]error{
		"data_dir": n.cluster.Faults(), "journal": n.bank.Faults(), "pool": n.layers.Faults(), "cache_disk": n.cache.Faults(),
		"storage": append(n.volumes.Unreached(), n.layers.HandleFaults()...), "merge": n.volumes.MergeFaults(),
	}
}

// reportFaults logs each fault as it begins and ends, and offers them to every node's status.
func (n *Node) reportFaults(ctx context.Context) {
	ticker := time.NewTicker(time.Second)
	defer ticker.Stop()
	for {
		var now []string
		for _, faults := range n.faults() {
			var texts []string
			for _, fault := range faults {
				texts = append(texts, fault.Error())
			}
			slices.Sort(texts)
			now = append(now, abridge(texts, "faults like these")...)
		}
		slices.Sort(now)
		last := n.volumes.Faults()
		n.volumes.SetFaults(now)
		for _, fault := range now {
			if !slices.Contains(last, fault) {
				n.log.Error("this node has a fault", zap.String("fault", fault))
			}
		}
		if len(now) == 0 && len(last) > 0 {
			n.log.Info("this node's faults have ended")
		}
		select {
		case <-ticker.C:
		case <-ctx.Done():
			return
		}
	}
}
