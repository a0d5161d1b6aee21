package conf

import (
	"maps"
	"strings"
	"testing"
)

func TestLabelsInTheConfig(t *testing.T) {
	const volume = "volumes:\n- name: db\n  backend: /db.img\n  "
	c := mustParse(t, volume+"labels: &all {team: shop, rev: 1.10}\n- name: web\n  backend: /web.img\n  labels: {<<: *all, team: lab}\n")
	if got := c.Volumes[1].Labels; !maps.Equal(got, map[string]string{"team": "lab", "rev": "1.10"}) || c.Volumes[0].Labels["team"] != "shop" {
		t.Errorf("got %v and %v", c.Volumes[0].Labels, got)
	}
	for keys, want := range map[string]string{
		"labels: team=shop": "pairs", "labels: {team: }": "one value", "labels: {team: [a]}": "one value", "labels: {a: 1, a: 2}": "duplicate",
		"labels: {a b: 1}": "no key", "read_only: true\n  attach: exclusive": "read-only",
	} {
		if _, err := parse("/cardd.yaml", []byte(volume+keys)); err == nil || !strings.Contains(err.Error(), want) || !strings.Contains(err.Error(), "cardd.yaml:") {
			t.Errorf("%s: got %v, want %q", keys, err, want)
		}
	}
}
