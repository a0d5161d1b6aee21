package volume

import (
	"fmt"

	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/leaf/clock"
)

// Report is what one node knows of a volume beyond the catalog.
type Report struct {
	Open    bool   `json:"open,omitempty"`
	Problem string `json:"problem,omitempty"`
	// Failing says why the volume, though open, does no I/O, and Degraded why some fails.
	Failing  string `json:"failing,omitempty"`
	Degraded string `json:"degraded,omitempty"`
	// Notice is for the operator, of a volume that works.
	Notice    string         `json:"notice,omitempty"`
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
			report.Failing, report.Degraded, report.Notice = text(s.chain.Trouble()), text(v.health.damage(clock.Now())), text(v.checkSettled(s))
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

func text(err error) string {
	if err == nil {
		return ""
	}
	return err.Error()
}

// Unreached lists the volumes that went to other nodes since this one cannot reach their storage.
func (m *Manager) Unreached() (faults []error) {
	for _, v := range m.index.Load().byName {
		if why := v.health.away.Load(); why != nil {
			faults = append(faults, fmt.Errorf("it cannot reach the storage of volume %s: %w", v.name, *why))
		}
	}
	return faults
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

// Ready is nil once the node has a lease, and has tried each volume that is its
// to open. One that it cannot serve is that volume's fault, not the node's.
func (m *Manager) Ready() error {
	volumes := m.refresh()
	for _, v := range volumes.byName {
		record := v.record.Load()
		only := diskNode(volumes.state, *record)
		elsewhere := only != "" && only != m.name || record.Owner != m.name && volumes.state.Owned(*record)
		switch {
		case !v.leased():
			return errNoLease
		case v.stack.Load() == nil && v.trouble() == nil && (v.readOnly || !elsewhere):
			return fmt.Errorf("volume %s is not open yet", v.name)
		}
	}
	return nil
}
