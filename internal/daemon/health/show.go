package health

import (
	"fmt"
	"slices"

	"github.com/cardd/cardd/internal/daemon/api"
)

// maxAlike keeps one outage of many volumes readable.
const maxAlike = 10

var abridged = map[string]string{kindVolume: "volumes", kindSchedule: "problems of schedules"}

// Lines lists the texts of problems, each cause before its effects.
func Lines(problems []api.Problem) []string {
	lines, seen := []string{}, map[string]int{}
	for _, p := range problems {
		for _, w := range append([]api.Warning{p.Warning}, p.Effects...) {
			if seen[w.Kind]++; seen[w.Kind] <= maxAlike || abridged[w.Kind] == "" {
				lines = append(lines, w.Text)
			}
		}
	}
	for _, kind := range []string{kindVolume, kindSchedule} {
		if more := seen[kind] - maxAlike; more > 0 {
			lines = append(lines, fmt.Sprintf("and %d more %s", more, abridged[kind]))
		}
	}
	return lines
}

// Narrow leaves out the volumes whose labels are not wanted, and the warnings about them.
func Narrow(s api.Status, wanted func(labels map[string]string) bool) api.Status {
	s.Volumes = slices.DeleteFunc(slices.Clone(s.Volumes), func(v api.Volume) bool { return !wanted(v.Labels) })
	shown := map[string]bool{"": true}
	for _, v := range s.Volumes {
		shown[v.Name] = true
	}
	return rewrite(s, func(w *api.Warning) bool { return shown[w.Volume] })
}

// Confine drops the details of nodes' faults, which may name any volume or its files.
func Confine(s api.Status) api.Status {
	return rewrite(s, func(w *api.Warning) bool {
		if w.Kind == kindFault {
			w.Text = "node " + w.Node + " has a fault; a token without labels shows which"
		}
		return true
	})
}

// rewrite keeps the warnings that edit approves of, as it leaves them.
func rewrite(s api.Status, edit func(*api.Warning) (keep bool)) api.Status {
	problems := []api.Problem{}
	for _, p := range s.Problems {
		effects := []api.Warning{}
		for _, w := range p.Effects {
			if edit(&w) {
				effects = append(effects, w)
			}
		}
		if p.Effects = effects; edit(&p.Warning) {
			problems = append(problems, p)
		}
	}
	s.Problems, s.Warnings = problems, Lines(problems)
	return s
}
