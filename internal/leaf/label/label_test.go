package label

import (
	"maps"
	"strings"
	"testing"
)

func TestBadLabelsAreRefused(t *testing.T) {
	for list, want := range map[string]string{
		"team": "KEY=VALUE", "=shop": "no key", "a b=c": "no key", "a=1,a=2": "twice", "a=1,": "no key", "a=\x1b[2J": "printable",
		"a=\xff": "printable", "a=" + strings.Repeat("x", maxValue+1): "256 bytes", strings.Repeat("k", maxKey+1) + "=v": "128",
	} {
		if _, err := Parse(list); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.20q: got %v, want %q", list, err, want)
		}
	}
}

func TestFilters(t *testing.T) {
	labels := map[string]string{"team": "shop", "note": "a=b <é>"}
	for list, want := range map[string]bool{"team": true, "team=shop, note=a=b <é>": true, "team=Shop": false, "team,env": false} {
		if f, err := ParseFilter(list); err != nil || f.Matches(labels) != want {
			t.Errorf("%q: %v, want %v", list, err, want)
		}
	}
	// A variable that a script left unset must not select every volume.
	for _, list := range []string{"", "team="} {
		if _, err := ParseFilter(list); err == nil {
			t.Errorf("%q passes for a filter", list)
		}
	}
}

func FuzzParse(f *testing.F) {
	for _, seed := range []string{"team=shop,env=prod", "a", "a=", " a = b=c ", "a=1,a=1", ","} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, list string) {
		if filter, err := ParseFilter(list); err == nil {
			if again, err := ParseFilter(Format(filter)); err != nil || !maps.Equal(again, filter) {
				t.Errorf("%v came back as %v, %v", filter, again, err)
			}
		}
		labels, _ := Parse(list)
		maps.DeleteFunc(labels, func(_, value string) bool { return value == "" })
		if err := Check(labels); err != nil {
			t.Error(err)
		}
	})
}
