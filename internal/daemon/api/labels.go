package api

import "strings"

// Labelled is an item of a list that labels can filter.
type Labelled interface{ LabelSet() map[string]string }

// LabelSet implements Labelled.
func (v Volume) LabelSet() map[string]string { return v.Labels }

// LabelSet implements Labelled.
func (b Backup) LabelSet() map[string]string { return b.Settings.Labels }

// LabelSet implements Labelled.
func (s ListedSnapshot) LabelSet() map[string]string { return s.Labels }

// LabelSet implements Labelled.
func (t AccessToken) LabelSet() map[string]string { return t.Labels }

// LabelSet implements Labelled.
func (q Quota) LabelSet() map[string]string {
	key, value, _ := strings.Cut(q.Label, "=")
	return map[string]string{key: value}
}
