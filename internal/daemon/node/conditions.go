package node

import (
	"context"
	"slices"
	"strings"
	"time"
	"unicode"

	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/daemon/cluster"
	"github.com/cardd/cardd/internal/daemon/events"
	"github.com/cardd/cardd/internal/daemon/health"
	"github.com/cardd/cardd/internal/leaf/wake"
)

const (
	// settling is the time that a new process has to find its peers, its volunteers and its lasting faults.
	settling = 3 * time.Second
	// An election or a change of owner looks like a fault for less than passing.
	passing = 1500 * time.Millisecond
)

// watchConditions records faults and absences as they begin and end.
func (n *Node) watchConditions(ctx context.Context) {
	own := n.events.Watch("node "+n.config.Node, faultEnding)
	shared := n.events.Watch("cluster", n.sharedEnding)
	for pause := settling; wake.Pause(ctx, nil, pause) && !n.stopping.Load(); pause = time.Second {
		own.Observe(time.Now(), n.ownConditions())
		if slices.Index(n.recorders(), n.config.Node) == 0 {
			shared.Observe(time.Now(), n.sharedConditions())
		}
	}
}

// faultEnding leaves the advice out.
func faultEnding(_ string, began api.Occurrence) string {
	what, _, _ := strings.Cut(began.Text, "; ")
	return "ended: " + what
}

// gist is the same for texts that differ only in their figures, so that a growing count is no new fault.
func gist(text string) string {
	return strings.Join(strings.FieldsFunc(text, unicode.IsDigit), "")
}

func (n *Node) ownConditions() map[string]events.Condition {
	holding, state, self := map[string]events.Condition{}, n.cluster.State(), "node "+n.config.Node
	if !n.cluster.Quorum() && state.Revision > 0 {
		holding["quorum"] = events.Condition{Occurrence: api.Occurrence{Kind: api.KindFault, Text: self + " has no quorum"}, Patience: passing}
	}
	for _, text := range n.volumes.Faults() {
		holding["fault "+gist(text)] = events.Condition{Occurrence: api.Occurrence{Kind: api.KindFault, Text: self + ": " + text}}
	}
	for name, report := range n.volumes.States("") {
		v := api.Volume{Name: name, State: "offline", Reason: report.Failing, WriteBack: report.WriteBack}
		if !report.Open {
			v.Reason = report.Problem
		} else if v.Reason == "" && report.Degraded != "" {
			v.State, v.Reason = "degraded", report.Degraded
		} else if v.Reason == "" {
			v.State = "online"
		}
		if text, record := health.VolumeTrouble(v), state.Volumes[name]; text != "" {
			holding["volume "+record.ID+" "+v.State] = events.Condition{
				Occurrence: api.Occurrence{Kind: api.KindFault, Volume: name, Labels: record.Settings.Labels, Text: text}, Patience: passing,
			}
		}
	}
	return holding
}

func (n *Node) sharedConditions() map[string]events.Condition {
	holding := map[string]events.Condition{}
	for _, m := range n.members() {
		if subject := m.Role + " " + m.Name; m.Role == api.KindNode && m.State != cluster.StateAlive || m.State == cluster.StateFailed {
			holding[subject] = events.Condition{Occurrence: api.Occurrence{Kind: m.Role, Text: subject + " has " + m.State}}
		}
	}
	lines, _ := n.manage.ScheduleProblems()
	for _, line := range lines {
		record := n.cluster.State().Volumes[health.VolumeOfSchedule(line)]
		holding["schedule "+record.ID] = events.Condition{
			Occurrence: api.Occurrence{Kind: api.KindFault, Volume: record.Name, Labels: record.Settings.Labels, Text: line},
		}
	}
	return holding
}

func (n *Node) sharedEnding(subject string, began api.Occurrence) string {
	switch {
	case began.Kind == api.KindFault:
		return faultEnding(subject, began)
	case slices.ContainsFunc(n.members(), func(m api.Member) bool { return m.Role+" "+m.Name == subject && m.State == cluster.StateAlive }):
		return subject + " is back"
	}
	return subject + " is no longer a member"
}
