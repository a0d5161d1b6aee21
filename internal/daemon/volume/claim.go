package volume

import (
	"cmp"
	"context"
	"encoding/json"
	"maps"
	"slices"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/leaf/clock"
)

// claimDelay lets a node that has a use for an ownerless volume take it first.
const claimDelay = 500 * time.Millisecond

// claimBytes keeps one change well within what the catalog takes.
const claimBytes = 1 << 20

// claims is the state of this node's bids for ownerless volumes.
type claims struct {
	running    atomic.Bool
	orphanedAt map[*volume]time.Duration
}

// claim takes the volumes that have no owner.
func (m *Manager) claim(volumes *index) {
	if m.stopping.Load() || !m.cluster.LeaseHeld() || m.claims.running.Load() {
		return
	}
	var wanted []*volume
	var candidates []string
	var attached map[*volume]bool
	now, orphanedAt := clock.Now(), map[*volume]time.Duration{}
	for _, v := range volumes.byName {
		record := v.record.Load()
		if !m.mayClaim(volumes.state, *record) {
			continue
		}
		if attached == nil {
			attached, candidates = m.attached(volumes), m.successors([16]byte{})
			candidates = slices.Sorted(slices.Values(append(candidates, m.name)))
		}
		orphanedAt[v] = cmp.Or(m.claims.orphanedAt[v], now)
		delay := claimDelay
		if v.trouble() != nil || v.health.away.Load() != nil {
			delay = lastRetry
		} else if attached[v] || record.Term == 0 || record.Owner == m.name {
			delay = 0
		} else if candidates[int(v.id[1])%len(candidates)] != m.name {
			delay = 4 * claimDelay // so that a dead node's volumes spread over the rest
		}
		if now-orphanedAt[v] >= delay {
			wanted = append(wanted, v)
		}
	}
	m.claims.orphanedAt = orphanedAt
	if len(wanted) > 0 {
		m.claims.running.Store(true)
		m.background(func() {
			defer m.claims.running.Store(false)
			if err := m.take(wanted); err != nil {
				m.log.Warn("cannot take over volumes", zap.Error(err))
			}
		})
	}
}

func (m *Manager) mayClaim(state *catalog.State, record catalog.Volume) bool {
	if record.ReadOnly || state.Owned(record) {
		return false
	}
	if only := diskNode(state, record); only != "" {
		return only == m.name
	}
	return !state.Nodes[m.name].Draining || len(m.successors([16]byte{})) == 0
}

// take claims in as many changes of the catalog as the records' sizes demand.
func (m *Manager) take(wanted []*volume) error {
	for len(wanted) > 0 {
		count := 0
		for size := 0; count < len(wanted) && size < claimBytes; count++ {
			encoded, _ := json.Marshal(wanted[count].record.Load()) // it has no field that can fail
			size += len(encoded)
		}
		if err := m.takeAtOnce(wanted[:count]); err != nil {
			return err
		}
		wanted = wanted[count:]
	}
	return nil
}

func (m *Manager) takeAtOnce(wanted []*volume) error {
	ctx, cancel := context.WithTimeout(m.leaseContext(), catalogTimeout)
	defer cancel()
	return m.cluster.Update(ctx, func(tx *catalog.Tx) error {
		self := tx.Nodes[m.name]
		for _, v := range wanted {
			if record, exists := v.recordIn(tx.State); exists && self.Live && m.mayClaim(tx.State, record) {
				record.Assign(self, record.Term == 0)
				tx.PutVolume(record)
			}
		}
		return nil
	})
}

func (m *Manager) attached(volumes *index) map[*volume]bool {
	attached := map[*volume]bool{}
	for _, session := range m.sessions.Sessions() {
		attached[volumes.byTarget(session.Target)] = true
	}
	return attached
}

// nodes lists the cluster's nodes in the order of their ports.
func (m *Manager) nodes() []catalog.Node {
	return slices.SortedFunc(maps.Values(m.cluster.State().Nodes), func(a, b catalog.Node) int { return cmp.Compare(a.Port, b.Port) })
}

// successors lists the other nodes that could own a volume, in an order that
// spreads different volumes over them.
func (m *Manager) successors(volume [16]byte) []string {
	var names []string
	for _, node := range m.nodes() {
		if node.Live && !node.Draining && node.Name != m.name {
			names = append(names, node.Name)
		}
	}
	if len(names) == 0 {
		return nil
	}
	first := int(volume[0]) % len(names)
	return slices.Concat(names[first:], names[:first])
}
