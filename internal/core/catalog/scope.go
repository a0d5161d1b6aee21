package catalog

import "github.com/cardd/cardd/internal/leaf/label"

// Within is a view in which only those volumes have names, deleted or not, whose labels
// match scope. It suits looking names up. It cannot say which layers are in use.
func (s *State) Within(scope label.Filter) *State {
	if len(scope) == 0 {
		return s
	}
	matching := func(table map[string]Volume) map[string]Volume {
		kept := map[string]Volume{}
		for key, v := range table {
			if scope.Matches(v.Settings.Labels) {
				kept[key] = v
			}
		}
		return kept
	}
	view := *s
	view.Volumes, view.Deleted = matching(s.Volumes), matching(s.Deleted)
	return &view
}
