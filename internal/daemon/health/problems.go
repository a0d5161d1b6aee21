// Package health works out from a status what is wrong, and which of it follows from what.
package health

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/leaf/fault"
)

// The kinds of a warning are public.
const (
	kindQuorum     = "quorum"
	kindNode       = "node"
	kindFault      = "fault"
	kindVolume     = "volume"
	kindSchedule   = "schedule"
	kindVolunteers = "volunteers"
	kindBank       = "bank"
)

// ErrNoQuorum says what the lack of a quorum does to volumes.
var ErrNoQuorum = errors.New("the cluster has no quorum: read-only volumes are served, writable ones are stopped")

// Facts are what a node knows besides its status.
type Facts struct {
	Catalog *catalog.State
	// Faults has an entry for each node that answered.
	Faults map[string][]string
	// Schedules has lines that begin with "volume NAME: ".
	Schedules []string
	// NoLease is why this node holds none, and Undeclared why its config's volumes wait.
	NoLease, Undeclared error
}

// cause is a problem that may account for the state of a volume.
type cause struct {
	api.Problem
	explains func(api.Volume) bool
	// tentative causes are no problem unless they have an effect.
	tentative bool
}

func causeOf(w api.Warning, explains func(api.Volume) bool) *cause {
	return &cause{Problem: api.Problem{Warning: w, Effects: []api.Warning{}}, explains: explains}
}

func nothing(api.Volume) bool { return false }

// Problems lists the widest first: the quorum, nodes, their faults, volunteers, and then single volumes.
func Problems(s api.Status, f Facts) []api.Problem {
	var causes []*cause
	if s.Quorum {
		causes = ofNodes(s, f)
	} else {
		causes = append(causes, ofQuorum(s, f))
	}
	causes = slices.Concat(causes, ofFaults(s, f), ofVolunteers(s))
	var unexplained []*cause
	file := func(v api.Volume, w api.Warning) {
		if i := slices.IndexFunc(causes, func(c *cause) bool { return c.explains(v) }); i >= 0 {
			causes[i].Effects = append(causes[i].Effects, w)
		} else {
			unexplained = append(unexplained, causeOf(w, nothing))
		}
	}
	for _, v := range s.Volumes {
		if text := VolumeTrouble(v); text != "" {
			file(v, api.Warning{Kind: kindVolume, Volume: v.Name, Text: text})
		}
	}
	for _, line := range f.Schedules {
		w := api.Warning{Kind: kindSchedule, Volume: VolumeOfSchedule(line), Text: line}
		if s.Quorum {
			unexplained = append(unexplained, causeOf(w, nothing))
		} else { // only a leader runs schedules
			causes[0].Effects = append(causes[0].Effects, w)
		}
	}
	problems := []api.Problem{}
	for _, c := range append(causes, unexplained...) {
		if !c.tentative || len(c.Effects) > 0 {
			problems = append(problems, c.Problem)
		}
	}
	return problems
}

// VolumeOfSchedule names the volume of a line in Facts.Schedules.
func VolumeOfSchedule(line string) string {
	name, _, _ := strings.Cut(strings.TrimPrefix(line, "volume "), ":")
	return name
}

// VolumeTrouble is the text of a volume's warning, if it has one.
func VolumeTrouble(v api.Volume) string {
	switch journal := v.WriteBack; {
	case v.Reason != "":
		return fmt.Sprintf("volume %s is %s: %s", v.Name, v.State, v.Reason)
	case journal == nil || journal.Unknown:
	case !journal.Active:
		return fmt.Sprintf("volume %s has fallen back to write-through: %s", v.Name, journal.Reason)
	case journal.Reason != "":
		return fmt.Sprintf("volume %s: %s", v.Name, journal.Reason)
	}
	return ""
}

func ofQuorum(s api.Status, f Facts) *cause {
	c := causeOf(api.Warning{Kind: kindQuorum, Text: ErrNoQuorum.Error()}, func(v api.Volume) bool { return !v.ReadOnly })
	var away []string
	for _, m := range s.Members {
		_, answered := f.Faults[m.Name]
		w := api.Warning{Kind: kindNode, Node: m.Name, Text: "node " + m.Name + " has " + m.State}
		switch {
		case m.Role != "node", m.State == "alive" && (answered || m.Name == s.Node || !f.Catalog.Nodes[m.Name].Live):
			continue
		case m.State == "alive": // gossip takes some seconds to give it up
			w.Text = "node " + m.Name + " does not answer"
		}
		if c.Effects = append(c.Effects, w); m.Voter {
			away = append(away, m.Name)
		}
	}
	if len(away) > 0 {
		c.Text += "; start or reconnect " + enumerate(away) + " until a majority of the voters is back, " +
			"or if they are lost for good, stop every node and run `cardd node recover` on one"
	}
	if f.NoLease != nil && (len(away) == 0 || f.NoLease.Error() != fault.ErrNoQuorum.Error()) {
		c.Effects = slices.Insert(c.Effects, 0, api.Warning{Kind: kindFault, Node: s.Node, Text: f.NoLease.Error()})
	}
	return c
}

func ofNodes(s api.Status, f Facts) (causes []*cause) {
	for _, m := range s.Members {
		if m.Role != "node" {
			continue
		}
		c := causeOf(api.Warning{Kind: kindNode, Node: m.Name}, func(v api.Volume) bool {
			record := f.Catalog.Volumes[v.Name]
			return v.State != "online" && (record.Owner == m.Name || f.Catalog.Layers[record.Top].DiskNode == m.Name)
		})
		_, answered := f.Faults[m.Name]
		switch {
		case m.State != "alive" && f.Catalog.Nodes[m.Name].Leased():
			c.Text = fmt.Sprintf("node %s has %s; start it, or wait 10 s for its lease to end and take it out with `cardd node remove %[1]s`", m.Name, m.State)
		case m.State != "alive":
			c.Text = fmt.Sprintf("node %s has %s; start it, or take it out with `cardd node remove %[1]s`", m.Name, m.State)
		case !answered:
			c.Text, c.tentative = fmt.Sprintf("node %s does not answer; if that lasts, others take its volumes over", m.Name), true
		default:
			continue
		}
		causes = append(causes, c)
	}
	return causes
}

func ofFaults(s api.Status, f Facts) (causes []*cause) {
	for _, node := range slices.Sorted(maps.Keys(f.Faults)) {
		for _, text := range f.Faults[node] {
			causes = append(causes, causeOf(api.Warning{Kind: kindFault, Node: node, Text: "node " + node + ": " + text},
				func(v api.Volume) bool { return strings.Contains(v.Reason, text) }))
		}
	}
	if err := cmp.Or(f.NoLease, f.Undeclared); err != nil && s.Quorum {
		causes = append(causes, causeOf(api.Warning{Kind: kindFault, Node: s.Node, Text: err.Error()}, nothing))
	}
	return causes
}

func ofVolunteers(s api.Status) (causes []*cause) {
	var shortfalls []api.Warning
	for _, level := range s.Bank.Levels {
		if !level.Met && s.Bank.Capacity > 0 {
			shortfalls = append(shortfalls, api.Warning{Kind: kindBank, Text: "the volunteers cannot meet reliability level " + level.Level + "; add volunteers on more hosts"})
		}
	}
	if degraded := s.Bank.DegradedStripes; degraded > 0 {
		shortfalls = append(shortfalls, api.Warning{Kind: kindBank, Text: fmt.Sprintf("%d stripes of the bank await repair", degraded)})
	}
	if failed := lastVolunteers(s.Members); len(failed) > 0 {
		c := causeOf(api.Warning{Kind: kindVolunteers, Text: "no volunteer is left, since " + enumerate(failed) + " failed; " +
			"start one with `cardd volunteer`, or do without: this warning ends a day after the last failure"}, nothing)
		c.Effects = append(c.Effects, shortfalls...)
		return []*cause{c}
	}
	for _, w := range shortfalls {
		causes = append(causes, causeOf(w, nothing))
	}
	return causes
}

// lastVolunteers names those that have failed, unless another is alive.
func lastVolunteers(members []api.Member) (failed []string) {
	for _, m := range members {
		if m.Role == "volunteer" && m.State == "alive" {
			return nil
		} else if m.Role == "volunteer" && m.State == "failed" {
			failed = append(failed, m.Name)
		}
	}
	return failed
}

func enumerate(names []string) string {
	const most = 5
	switch last := len(names) - 1; {
	case last == 0:
		return names[0]
	case last < most:
		return strings.Join(names[:last], ", ") + " and " + names[last]
	}
	return fmt.Sprintf("%s and %d more", strings.Join(names[:most], ", "), len(names)-most)
}
