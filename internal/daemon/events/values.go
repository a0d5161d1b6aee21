package events

import (
	"encoding/json"
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/cardd/cardd/internal/daemon/api"
)

const (
	// hidden stands for a value that may be a secret.
	hidden = "(hidden)"
	// maxValue bounds the JSON of one field, and maxFields their number.
	maxValue, maxFields = 1000, 32
	// shortestSecret keeps a hidden "1" from blotting out the figures in an error.
	shortestSecret = 6
)

// public names the fields whose values events show. Any other field, a new one
// too, shows only that it was given. The keys within labels are the users' own.
var public = strings.Fields(`
	name snapshot volume from node size sector_size read_only backend format path disk_node raw_length
	policy prefetch write flush reliability iops bandwidth allow attach initiator
	chap user mutual_user schedules every cron keep backup
	no_allow no_chap no_labels take_over accept_loss pin undo force free_leaks range offset length profile
	lifetime role expires volumes overprovision wait`)

var (
	fieldName = regexp.MustCompile(`^[a-z_]{1,24}$`)
	// It runs to the last @, since people leave those and slashes unescaped in passwords.
	urlPassword = regexp.MustCompile(`://\S*@`)
)

// SetValues gives an event what it may show of fields, which are decoded JSON,
// and blots the rest out of its error. It is the only way for a user's values into the history.
func SetValues(o *api.Occurrence, fields map[string]any) {
	var secrets []string
	o.Values = publicFields(fields, &secrets)
	for _, secret := range secrets {
		if len(secret) >= shortestSecret {
			o.Error = strings.ReplaceAll(o.Error, secret, hidden)
		}
	}
	o.Error = withoutPasswords(o.Error)
	for name, value := range o.Values {
		if encoded, _ := json.Marshal(value); len(encoded) > maxValue {
			o.Values[name] = clip(string(encoded), maxValue)
		}
	}
}

func withoutPasswords(text string) string {
	return urlPassword.ReplaceAllString(text, "://"+hidden+"@")
}

func publicFields(fields map[string]any, secrets *[]string) map[string]any {
	shown := map[string]any{}
	for _, name := range slices.Sorted(maps.Keys(fields)) {
		// Requests are decoded without regard to case.
		value, name := fields[name], strings.ToLower(name)
		switch {
		case name == "labels":
		case slices.Contains(public, name):
			value = publicValue(value, secrets)
		case value != nil:
			collectStrings(value, secrets)
			value = hidden
		}
		if fieldName.MatchString(name) && len(shown) < maxFields {
			shown[name] = value
		}
	}
	return shown
}

func publicValue(value any, secrets *[]string) any {
	switch value := value.(type) {
	case map[string]any:
		return publicFields(value, secrets)
	case []any:
		shown := make([]any, len(value))
		for i, item := range value {
			shown[i] = publicValue(item, secrets)
		}
		return shown
	case string:
		return withoutPasswords(value)
	}
	return value
}

func collectStrings(value any, to *[]string) {
	switch value := value.(type) {
	case map[string]any:
		collectStrings(slices.Collect(maps.Values(value)), to)
	case []any:
		for _, item := range value {
			collectStrings(item, to)
		}
	case string:
		*to = append(*to, value)
	}
}
