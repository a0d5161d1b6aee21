// Package label reads, checks and matches the KEY=VALUE pairs that volumes carry.
package label

import (
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"
)

// The limits of one volume's labels. A key and a value are counted in bytes.
const (
	MaxCount = 64
	maxKey   = 128
	maxValue = 256
)

var keyPattern = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._:/-]*$`)

func checkKey(key string) error {
	if len(key) > maxKey || !keyPattern.MatchString(key) {
		return fmt.Errorf("%.80q is no key of a label; use up to %d letters, digits and . _ : / -, and begin with a letter or digit", key, maxKey)
	}
	return nil
}

// CheckOne checks a label. Its value is never empty, and holds no comma, so that a list can be typed.
func CheckOne(key, value string) error {
	unfit := func(r rune) bool { return r == ',' || !unicode.IsPrint(r) }
	switch err := checkKey(key); {
	case err != nil:
		return err
	case value == "":
		return fmt.Errorf("label %s has no value; give one, as in team=shop", key)
	case len(value) > maxValue || !utf8.ValidString(value) || strings.ContainsFunc(value, unfit) || value != strings.TrimSpace(value):
		return fmt.Errorf("%.80q is no value for label %s; use up to %d bytes of printable text, with no comma, and no space at either end", value, key, maxValue)
	}
	return nil
}

// Check reports the first fault of a volume's labels.
func Check(labels map[string]string) error {
	if len(labels) > MaxCount {
		return fmt.Errorf("%d labels are too many; use at most %d", len(labels), MaxCount)
	}
	for _, key := range slices.Sorted(maps.Keys(labels)) {
		if err := CheckOne(key, labels[key]); err != nil {
			return err
		}
	}
	return nil
}

// Parse reads lists such as "team=shop,env=prod". KEY= gives an empty value,
// which no label has, and an empty list gives nothing.
func Parse(lists ...string) (map[string]string, error) { return parse(lists, false) }

func parse(lists []string, filter bool) (labels map[string]string, _ error) {
	for _, list := range lists {
		if list == "" && !filter {
			continue
		}
		for pair := range strings.SplitSeq(list, ",") {
			key, value, valued := strings.Cut(pair, "=")
			key, value = strings.TrimSpace(key), strings.TrimSpace(value)
			err := checkKey(key)
			switch earlier, repeated := labels[key]; {
			case err != nil:
			case !valued && !filter:
				err = fmt.Errorf("%q is no label; write KEY=VALUE, as in team=shop", key)
			case repeated && earlier != value:
				err = fmt.Errorf("label %s is given twice, and a volume has one value for it; give one", key)
			case !repeated && len(labels) == MaxCount:
				err = fmt.Errorf("there are too many labels; use at most %d", MaxCount)
			case value != "" || valued && filter:
				err = CheckOne(key, value)
			}
			if err != nil {
				return nil, err
			}
			if labels == nil {
				labels = map[string]string{}
			}
			labels[key] = value
		}
	}
	return labels, nil
}

// Format writes labels in the order of their keys, as Parse and ParseFilter read them.
func Format(labels map[string]string) string {
	var pairs []string
	for _, key := range slices.Sorted(maps.Keys(labels)) {
		if value := labels[key]; value != "" {
			key += "=" + value
		}
		pairs = append(pairs, key)
	}
	return strings.Join(pairs, ",")
}

// Filter has the labels that are asked for. An empty value stands for any.
type Filter map[string]string

// ParseFilter reads lists of KEY=VALUE and KEY.
func ParseFilter(lists ...string) (Filter, error) { return parse(lists, true) }

// Matches reports whether labels has all that f asks for.
func (f Filter) Matches(labels map[string]string) bool {
	for key, want := range f {
		if got, labelled := labels[key]; !labelled || want != "" && got != want {
			return false
		}
	}
	return true
}

// Keep returns the items whose labels pass, and never nil.
func Keep[T interface{ LabelSet() map[string]string }](items []T, passes func(labels map[string]string) bool) []T {
	kept := make([]T, 0, len(items))
	for _, item := range items {
		if passes(item.LabelSet()) {
			kept = append(kept, item)
		}
	}
	return kept
}
