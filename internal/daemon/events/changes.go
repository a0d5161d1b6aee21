package events

import (
	"cmp"
	"encoding/json"
	"fmt"
	"reflect"
	"slices"

	"github.com/cardd/cardd/conf"
	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/daemon/api"
)

// Changes finds, between states of the catalog, the events that are one node's to record.
type Changes struct {
	node string
	// resumes reports whether a term follows a stop in order that the catalog does not show.
	resumes func(catalog.Volume) bool
	// seen has each volume as it last was, by ID.
	seen  map[string]sighting
	state *catalog.State
}

type sighting struct {
	catalog.Volume
	// lastOwner stays while the volume has none.
	lastOwner string
}

// NewChanges begins at a state.
func NewChanges(node string, first *catalog.State, resumes func(catalog.Volume) bool) *Changes {
	c := &Changes{node: node, resumes: resumes, seen: map[string]sighting{}, state: first}
	for _, v := range first.Volumes {
		c.seen[v.ID] = sighting{v, v.Owner}
	}
	return c
}

// Next goes on to a later state. A new owner records its own coming, unless it is none of the recorders; then the first of those does.
func (c *Changes) Next(state *catalog.State, recorders []string) (found []api.Occurrence) {
	if state == c.state {
		return nil
	}
	for _, v := range state.Volumes {
		before, existed := c.seen[v.ID]
		c.seen[v.ID] = sighting{v, cmp.Or(v.Owner, before.lastOwner)}
		if v.Declared[c.node] != before.Declared[c.node] && v.Declared[c.node] != "" {
			found = append(found, c.declaration(before.Volume, v, existed)...)
		}
		if v.Term != before.Term && v.Owner != "" && before.lastOwner != "" &&
			(v.Owner == c.node || !slices.Contains(recorders, v.Owner) && slices.Index(recorders, c.node) == 0) {
			found = append(found, c.succession(before, v)...)
		}
	}
	if c.state = state; len(c.seen) > len(state.Volumes) {
		for id, v := range c.seen {
			if state.Volumes[v.Name].ID != id {
				delete(c.seen, id)
			}
		}
	}
	slices.SortStableFunc(found, func(a, b api.Occurrence) int { return cmp.Compare(a.Volume, b.Volume) })
	return found
}

func (c *Changes) succession(before sighting, v catalog.Volume) []api.Occurrence {
	o := api.Occurrence{Volume: v.Name, Labels: v.Settings.Labels, Values: map[string]any{"from": before.lastOwner, "to": v.Owner, "term": v.Term}}
	switch lost := !v.Clean && !c.resumes(v); {
	case lost && before.lastOwner == v.Owner:
		o.Kind, o.Text = api.KindTakeover, fmt.Sprintf("node %s took volume %s again, after a crash or a fault", v.Owner, v.Name)
	case lost:
		o.Kind, o.Text = api.KindTakeover, fmt.Sprintf("node %s took over volume %s from node %s", v.Owner, v.Name, before.lastOwner)
	case before.lastOwner != v.Owner:
		o.Kind, o.Text = api.KindMove, fmt.Sprintf("volume %s moved from node %s to node %s", v.Name, before.lastOwner, v.Owner)
	default:
		return nil
	}
	return []api.Occurrence{o}
}

// declaration tells what this node's config has changed, if another's had not already.
func (c *Changes) declaration(before, v catalog.Volume, existed bool) []api.Occurrence {
	o := api.Occurrence{Kind: api.KindChange, Volume: v.Name, Labels: v.Settings.Labels, By: ConfigOf(c.node), Outcome: api.OutcomeOK}
	fields := fieldsOf(v)
	if o.Text = "volume " + v.Name + " was created"; existed {
		o.Text = "volume " + v.Name + " was changed"
		for name, was := range fieldsOf(before) {
			if now, set := fields[name]; !set {
				fields[name] = nil
			} else if reflect.DeepEqual(was, now) {
				delete(fields, name)
			}
		}
	}
	if len(fields) == 0 {
		return nil
	}
	SetValues(&o, fields)
	return []api.Occurrence{o}
}

// ConfigOf is the By of what a node's config does.
func ConfigOf(node string) string { return "config of node " + node }

func fieldsOf(v catalog.Volume) (fields map[string]any) {
	// Neither step has a field that can fail.
	encoded, _ := json.Marshal(api.CreateVolume{Size: conf.Size(v.Size), ReadOnly: v.ReadOnly, Backend: v.Origin, Settings: v.Settings})
	_ = json.Unmarshal(encoded, &fields)
	delete(fields, "name")
	return fields
}
