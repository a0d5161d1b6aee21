package route

import (
	"cmp"

	"github.com/cardd/cardd/internal/core/layering"
	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/leaf/meter"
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
	// Needs names the other nodes that its journal cannot do without.
	Needs []string `json:"needs,omitempty"`
	// Figures are this node's part of its I/O, and Used the bytes that its own layers take.
	Figures *meter.Figures `json:"figures,omitempty"`
	Used    *int64         `json:"used,omitempty"`
}

// Reports is States, with each volume's figures.
func (router *Router) Reports(name string) map[string]Report {
	reports, used := router.States(name), router.keeper.Used()
	for _, v := range router.keeper.Known().ByName {
		if name != "" && v.Name != name {
			continue
		}
		report, listed := reports[v.Name]
		if bytes, known := used[v.ID]; known && report.Open {
			report.Used = &bytes
		}
		if report.Figures = v.Traffic.Figures(); listed || report.Figures != nil {
			reports[v.Name] = report
		}
	}
	return reports
}

// States describes the named volume, or all if name is empty. It leaves out
// those of which this node has nothing to say, and does no I/O.
func (router *Router) States(name string) map[string]Report {
	volumes, reports := router.keeper.Refresh(), map[string]Report{}
	sessions := map[string][]api.Session{}
	for _, s := range router.sessions.Sessions() {
		volume := volumeName(s.Target)
		sessions[volume] = append(sessions[volume], api.Session{Node: router.keeper.Node, Initiator: s.Initiator, Address: s.Address})
	}
	for _, v := range volumes.ByName {
		if name != "" && v.Name != name {
			continue
		}
		report := Report{Sessions: sessions[v.Name]}
		if s := v.Stack(); s != nil {
			report.Open = true
			report.Failing, report.Degraded = text(s.Chain.PoolTrouble()), text(cmp.Or(s.Chain.Trouble(), v.Damage()))
			if !layering.Returning(volumes.State, *v.Record()) {
				report.Notice = text(layering.CheckSettled(volumes.State, *v.Record()))
			}
			if status, wanted := s.WriteBack(); wanted {
				report.Needs, report.WriteBack = status.Needs, &api.WriteBack{
					Active: status.Active, Reason: status.Reason, DirtyBytes: status.DirtyBytes, Tolerance: status.Tolerance, Holders: status.Holders,
					DirtySeconds: status.Age.Seconds(), DrainSeconds: status.DrainTime.Seconds(), Alone: status.Alone,
				}
			}
		}
		if err := v.Problem(); err != nil {
			report.Problem = err.Error()
		}
		if report.Open || report.Problem != "" || report.Sessions != nil {
			reports[v.Name] = report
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

// SetFaults says what is wrong with this node itself, for other nodes to show.
func (router *Router) SetFaults(faults []string) { router.faults.Store(&faults) }

// Faults returns what SetFaults was last given.
func (router *Router) Faults() []string {
	if faults := router.faults.Load(); faults != nil {
		return *faults
	}
	return nil
}
