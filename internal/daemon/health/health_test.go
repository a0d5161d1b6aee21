package health

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"

	"github.com/cardd/cardd/conf"
	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/leaf/fault"
)

func members(role string, states ...string) (all []api.Member) {
	for i, state := range states {
		all = append(all, api.Member{Name: string(rune('a' + i)), Role: role, State: state, Voter: true})
	}
	return all
}

func outline(problems []api.Problem) (text string) {
	for _, p := range problems {
		text += fmt.Sprintf("%s %s%s(", p.Kind, p.Node, p.Volume)
		for _, w := range p.Effects {
			text += " " + w.Node + w.Volume
		}
		text += ") "
	}
	return strings.TrimSpace(text)
}

func TestEffectsLieUnderTheirCauses(t *testing.T) {
	state := catalog.Empty()
	state.Volumes["db"] = catalog.Volume{Ownership: catalog.Ownership{Owner: "b"}}
	waiting := []api.Volume{{Name: "db", State: "waiting", Reason: "why"}, {Name: "iso", ReadOnly: true, State: "offline", Reason: "node a: no pool"}}
	answered := map[string][]string{"a": nil}
	for want, c := range map[string]struct {
		api.Status
		Facts
	}{
		"quorum ( b c db db) volume iso()": {
			api.Status{Members: members("node", "alive", "failed", "left"), Volumes: waiting},
			Facts{NoLease: fault.ErrNoQuorum, Schedules: []string{"volume db: schedule missed its run"}},
		},
		"node b( db) fault a( iso)": {
			api.Status{Quorum: true, Members: members("node", "alive", "failed"), Volumes: waiting},
			Facts{Faults: map[string][]string{"a": {"no pool"}}},
		},
		"node b( db) volume iso()": {api.Status{Quorum: true, Members: members("node", "alive", "alive", "alive"), Volumes: waiting}, Facts{Faults: answered}},
		"volunteers ()":            {Status: api.Status{Quorum: true, Members: members("volunteer", "failed", "left")}},
		"":                         {Status: api.Status{Quorum: true, Members: members("volunteer", "left", "left")}},
	} {
		if c.Catalog = state; outline(Problems(c.Status, c.Facts)) != want {
			t.Errorf("got %s, want %s", outline(Problems(c.Status, c.Facts)), want)
		}
	}
}

func TestAScopeHidesOtherVolumes(t *testing.T) {
	s := api.Status{Node: "a"}
	for i := range 30 {
		s.Volumes = append(s.Volumes, api.Volume{Name: fmt.Sprint("theirs", i), State: "waiting", Reason: "why"})
	}
	s.Volumes = append(s.Volumes, api.Volume{Name: "mine", State: "waiting", Reason: "why", Settings: conf.Settings{Labels: map[string]string{"team": "shop"}}})
	s.Problems = Problems(s, Facts{Faults: map[string][]string{"a": {"cannot reach theirs1"}}, Schedules: []string{"volume theirs2: schedule failed"}})
	if lines := Lines(s.Problems); lines[len(lines)-1] != "and 21 more volumes" {
		t.Errorf("the warnings are %q", lines)
	}
	s = Confine(Narrow(s, api.Caller{Scope: map[string]string{"team": "shop"}}.Sees))
	if shown, _ := json.Marshal(s); strings.Contains(string(shown), "theirs") || len(s.Warnings) != 3 || s.Warnings[1] != "volume mine is waiting: why" {
		t.Errorf("the status is %s", shown)
	}
}
