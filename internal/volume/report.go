package volume

import (
	"fmt"

	"github.com/cardd/cardd/internal/api"
)

// Report is what one node knows of a volume beyond the catalog.
type Report struct {
	Open      bool           `json:"open,omitempty"`
	Problem   string         `json:"problem,omitempty"`
	Sessions  []api.Session  `json:"sessions,omitempty"`
	WriteBack *api.WriteBack `json:"write_back,omitempty"`
}

// Reports describes the named volume, or all if name is empty. It leaves out
// those of which this node has nothing to say.
func (m *Manager) Reports(name string) map[string]Report {
	volumes, reports := m.refresh(), map[string]Report{}
	sessions := map[*volume][]api.Session{}
	for _, s := range m.sessions.Sessions() {
		v := volumes.byTarget(s.Target)
		sessions[v] = append(sessions[v], api.Session{Node: m.name, Initiator: s.Initiator, Address: s.Address})
	}
	for _, v := range volumes.byName {
		if name != "" && v.name != name {
			continue
		}
		report := Report{Sessions: sessions[v]}
		if s := v.stack.Load(); s != nil {
			report.Open = true
			if s.journal != nil && s.tuning.Load().journal.WriteBack {
				status := api.WriteBack(s.journal.Status())
				report.WriteBack = &status
			}
		}
		if err := v.trouble(); err != nil {
			report.Problem = err.Error()
		}
		if report.Open || report.Problem != "" || report.Sessions != nil {
			reports[v.name] = report
		}
	}
	return reports
}

// SetFaults says what is wrong with this node itself, for other nodes to show.
func (m *Manager) SetFaults(faults []string) { m.faults.Store(&faults) }

// Faults returns what SetFaults was last given.
func (m *Manager) Faults() []string {
	if faults := m.faults.Load(); faults != nil {
		return *faults
	}
	return nil
}

// Ready is nil if every volume is open here or has an owner elsewhere.
func (m *Manager) Ready() error {
	volumes := m.refresh()
	for _, v := range volumes.byName {
		if err := v.refusal(); err != nil {
			return fmt.Errorf("volume %s: %w", v.name, err)
		}
		record := v.record.Load()
		if v.stack.Load() != nil || !v.readOnly && record.Owner != m.name && volumes.state.Owned(*record) {
			continue
		}
		if err := v.trouble(); err != nil {
			return fmt.Errorf("volume %s: %w", v.name, err)
		}
		if only := diskNode(volumes.state, *record); only != "" && only != m.name {
			return fmt.Errorf("volume %s waits for its disk node %s", v.name, only)
		}
		return fmt.Errorf("volume %s is not open yet", v.name)
	}
	return nil
}
