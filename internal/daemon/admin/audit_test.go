package admin

import (
	"encoding/json"
	"maps"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/daemon/events"
)

// A new field of a request belongs either on the events' allow list or among these secrets.
func TestEventsHideOnlyTheSecretsOfRequests(t *testing.T) {
	d, hidden := readDocument(t), map[string]bool{}
	var walk func(schema)
	walk = func(s schema) {
		if name, ok := strings.CutPrefix(s.Ref, "#/components/schemas/"); ok {
			s = d.Components.Schemas[name]
		}
		for _, part := range s.AllOf {
			walk(part)
		}
		if s.Items != nil {
			walk(*s.Items)
		}
		for name, property := range s.Properties {
			var o api.Occurrence
			if events.SetValues(&o, map[string]any{name: 1}); o.Values[name] != 1 {
				hidden[name] = true
			}
			walk(property)
		}
	}
	for path, operations := range d.Paths {
		for _, operation := range operations {
			if operation, ok := operation.(map[string]any); ok && !strings.HasSuffix(path, "/hints") {
				body, err := json.Marshal(operation["requestBody"])
				must(t, err)
				for _, ref := range regexp.MustCompile(`#/components/schemas/\w+`).FindAllString(string(body), -1) {
					walk(schema{Ref: ref})
				}
			}
		}
	}
	if got, want := slices.Sorted(maps.Keys(hidden)), []string{"key", "mutual_secret", "secret"}; !slices.Equal(got, want) {
		t.Errorf("events hide %v, want %v", got, want)
	}
}
