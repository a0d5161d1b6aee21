package node

import (
	"context"
	"path/filepath"
	"sync"
	"time"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/daemon/admin"
	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/daemon/cluster"
	"github.com/cardd/cardd/internal/daemon/events"
	"github.com/cardd/cardd/internal/daemon/manage"
	"github.com/cardd/cardd/internal/daemon/peer"
	"github.com/cardd/cardd/internal/leaf/wake"
)

// Record implements api.Historian.
func (n *Node) Record(o api.Occurrence) { n.events.Record(o) }

// History implements api.Historian.
func (n *Node) History(ctx context.Context, cursor string, wait time.Duration, wanted func(api.Occurrence) bool) (api.History, error) {
	return n.events.History(ctx, cursor, wait, wanted)
}

// LabelsOf implements api.Historian.
func (n *Node) LabelsOf(volume, snapshot string) (map[string]string, bool) {
	state := n.cluster.State()
	record, exists := state.Volumes[volume]
	if snapshot != "" {
		record, _, exists = state.FindSnapshot(volume, snapshot)
	}
	return record.Settings.Labels, exists
}

// RecordReload notes how a reload has ended. What it does to volumes is recorded as that takes effect.
func (n *Node) RecordReload(failure error) {
	o := api.Occurrence{Kind: api.KindChange, By: events.ConfigOf(n.config.Node), Text: "reload of " + n.config.Path, Outcome: api.OutcomeOK}
	if failure != nil {
		o.Outcome, o.Error = admin.CodeOf(api.ErrInvalid), failure.Error()
	}
	events.SetValues(&o, nil)
	n.Record(o)
}

// recordRun is manage.Service.Ran.
func (n *Node) recordRun(volume catalog.Volume, work, snapshot string, failure error) {
	o := api.Occurrence{
		Kind: api.KindSnapshot, Volume: volume.Name, Labels: volume.Settings.Labels, By: "a schedule",
		Text: work + " of " + volume.Name + "@" + snapshot, Outcome: api.OutcomeOK,
	}
	if work == "backup" {
		o.Kind = api.KindBackup
	}
	if failure != nil {
		o.Outcome, o.Error = admin.CodeOf(manage.Classify(failure)), failure.Error()
	}
	events.SetValues(&o, nil)
	n.Record(o)
}

// startHistory comes before the node's other tasks, so that it sees what they do.
func (n *Node) startHistory(ctx context.Context) {
	n.events = events.NewLog(n.config.Node)
	n.Record(api.Occurrence{Kind: api.KindNode, Text: "node " + n.config.Node + " has started, with version " + n.version})
	n.manage.Ran = n.recordRun
	n.cluster.Peers().Handle(peer.ServiceEvents, n.events.Serve, nil)
	keeping, stopKeeping := context.WithCancel(context.WithoutCancel(ctx))
	n.tasks.Go(func() { n.events.Keep(keeping, filepath.Join(n.config.DataDir, "events"), n.log) })
	n.tasks.Go(func() { n.fetchEvents(ctx) })
	n.tasks.Go(func() { n.watchConditions(ctx) })
	n.tasks.Go(func() {
		defer stopKeeping()
		n.watchCatalog(ctx)
		n.Record(api.Occurrence{Kind: api.KindNode, Text: "node " + n.config.Node + " is stopping in order"})
	})
}

// recorders names the nodes that are alive and keep events, in order. The first records what is no one node's affair.
func (n *Node) recorders() (names []string) {
	for _, member := range n.cluster.Members() {
		if member.State == cluster.StateAlive && member.KeepsEvents {
			names = append(names, member.Name)
		}
	}
	return names
}

func (n *Node) fetchEvents(ctx context.Context) {
	var fetchers sync.WaitGroup
	defer fetchers.Wait()
	channel, running := n.cluster.Peers().Channel(peer.ServiceEvents), map[string]context.CancelFunc{}
	for {
		changed, wanted := n.cluster.Changed(), map[string]bool{}
		for _, name := range n.recorders() {
			if wanted[name] = true; running[name] != nil || name == n.config.Node {
				continue
			}
			fetching, stop := context.WithCancel(ctx)
			running[name] = stop
			fetchers.Go(func() {
				n.events.Fetch(fetching, func(ctx context.Context, request []byte) ([]byte, error) {
					return channel.Call(ctx, name, request, nil)
				})
			})
		}
		for name, stop := range running {
			if !wanted[name] {
				stop()
				delete(running, name)
			}
		}
		if !wake.Pause(ctx, changed, time.Minute) {
			return
		}
	}
}

func (n *Node) watchCatalog(ctx context.Context) {
	for {
		changed := n.cluster.Changed()
		for _, o := range n.changes.Next(n.cluster.State(), n.recorders()) {
			n.Record(o)
		}
		if !wake.Pause(ctx, changed, time.Minute) {
			return
		}
	}
}
