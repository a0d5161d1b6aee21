package manage

import (
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"maps"
	"reflect"
	"slices"
	"strings"

	"github.com/cardd/cardd/conf"
	"github.com/cardd/cardd/internal/core/catalog"
)

// noteSettings applies the keys that a node's config has changed since it last
// declared the volume. The other settings stay as commands left them.
func noteSettings(record *catalog.Volume, node string, volume conf.Volume) (changed bool) {
	now, keys := digest(volume), keyDigests(volume.Settings)
	last, known := record.Declared[node]
	if _, itemized := record.Declared[catalog.DeclaredKeys+now]; last == now && itemized {
		return false
	}
	var edited func(key string) bool
	if was, found := lastKeys(*record, last, volume); known && found {
		edited = func(key string) bool { return was[key] != keys[key] }
	} else {
		// With nothing of its own to compare with, a config takes no setting away,
		// and does not repeat what another has said.
		edited = func(key string) bool { return keys[key] != "" && !statedBefore(*record, now, key, keys[key]) }
	}
	from, to := reflect.ValueOf(volume.Settings), reflect.ValueOf(&record.Settings).Elem()
	for i := range from.NumField() {
		if edited(keyOf(i)) {
			to.Field(i).Set(from.Field(i))
		}
	}
	record.Settings.Labels = editLabels(record.Settings.Labels, volume.Labels, edited)
	declared := map[string]string{node: now, catalog.DeclaredKeys + now: encodeKeys(keys)}
	for name, other := range record.Declared {
		if name != node && !strings.HasPrefix(name, catalog.DeclaredKeys) {
			declared[name] = other
			if itemized, exists := record.Declared[catalog.DeclaredKeys+other]; exists {
				declared[catalog.DeclaredKeys+other] = itemized
			}
		}
	}
	record.Declared = declared
	return true
}

// labelPrefix makes each label a key of its own, so that editing one leaves the others as commands left them.
const labelPrefix = "labels."

func editLabels(current, declared map[string]string, edited func(key string) bool) map[string]string {
	labels := map[string]string{}
	for key, value := range current {
		if !edited(labelPrefix + key) {
			labels[key] = value
		}
	}
	for key, value := range declared {
		if edited(labelPrefix + key) {
			labels[key] = value
		}
	}
	if len(labels) == 0 {
		return nil
	}
	return labels
}

func statedBefore(record catalog.Volume, whole, key, value string) bool {
	for name, stated := range record.Declared {
		if stated == whole || strings.HasPrefix(name, catalog.DeclaredKeys) && decodeKeys(stated)[key] == value {
			return true
		}
	}
	return false
}

// lastKeys finds the keys of the declaration with the digest last. The first
// release kept only that digest, so its keys are sought among the values that the
// config and the volume have now.
func lastKeys(record catalog.Volume, last string, volume conf.Volume) (map[string]string, bool) {
	if itemized, exists := record.Declared[catalog.DeclaredKeys+last]; exists || last == "" {
		return decodeKeys(itemized), exists
	}
	guesses := []conf.Settings{{}}
	for i := range reflect.TypeFor[conf.Settings]().NumField() {
		lacking := guesses
		declared, current := reflect.ValueOf(volume.Settings).Field(i), reflect.ValueOf(record.Settings).Field(i)
		for n, value := range []reflect.Value{declared, current} {
			if value.IsZero() || n == 1 && reflect.DeepEqual(declared.Interface(), current.Interface()) {
				continue
			}
			for _, guess := range lacking {
				reflect.ValueOf(&guess).Elem().Field(i).Set(value)
				guesses = append(guesses, guess)
			}
		}
	}
	for _, guess := range guesses {
		for _, size := range []conf.Size{volume.Size, conf.Size(record.Size), 0} {
			if digest(conf.Volume{Size: size, Settings: guess}) == last {
				return keyDigests(guess), true
			}
		}
	}
	return nil, false
}

func keyOf(field int) string { return reflect.TypeFor[conf.Settings]().Field(field).Tag.Get("yaml") }

// keyDigests has the keys that do not have their default.
func keyDigests(settings conf.Settings) map[string]string {
	keys, fields := map[string]string{}, reflect.ValueOf(settings)
	for i := range fields.NumField() {
		if field := fields.Field(i); !field.IsZero() && field.Kind() != reflect.Map && (field.Kind() != reflect.Slice || field.Len() > 0) {
			keys[keyOf(i)] = digestOf(field.Interface())
		}
	}
	for key, value := range settings.Labels {
		keys[labelPrefix+key] = digestOf(value)
	}
	return keys
}

func encodeKeys(keys map[string]string) string {
	var pairs []string
	for _, key := range slices.Sorted(maps.Keys(keys)) {
		pairs = append(pairs, key+"="+keys[key])
	}
	return strings.Join(pairs, " ")
}

func decodeKeys(encoded string) map[string]string {
	keys := map[string]string{}
	for pair := range strings.FieldsSeq(encoded) {
		key, value, _ := strings.Cut(pair, "=")
		keys[key] = value
	}
	return keys
}

func digest(volume conf.Volume) string { return digestOf([]any{volume.Size, volume.Settings}) }

func digestOf(value any) string {
	encoded, _ := json.Marshal(value) // settings have no field that can fail
	sum := sha256.Sum256(encoded)
	return hex.EncodeToString(sum[:8])
}
