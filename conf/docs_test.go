package conf

import (
	"os"
	"reflect"
	"regexp"
	"slices"
	"testing"
)

func TestManualListsEveryKey(t *testing.T) {
	manual, err := os.ReadFile("../docs/config.md")
	if err != nil {
		t.Fatal(err)
	}
	var listed []string
	for _, row := range regexp.MustCompile("(?m)^\\| `([a-z_.]+)` \\|").FindAllSubmatch(manual, -1) {
		listed = append(listed, string(row[1]))
	}
	keys := allKeys(reflect.TypeFor[Config]())
	for i, key := range keys {
		isSection := i+1 < len(keys) && regexp.MustCompile("^"+key+`\.`).MatchString(keys[i+1])
		if !isSection && !slices.Contains(listed, key) {
			t.Errorf("docs/config.md lacks %s", key)
		}
	}
	for _, key := range listed {
		if !slices.Contains(keys, key) {
			t.Errorf("docs/config.md lists %s, which is no key", key)
		}
	}
	for _, example := range regexp.MustCompile("(?s)```yaml\n(.*?)```").FindAllSubmatch(manual, -1) {
		mustParse(t, string(example[1]))
	}
}

func TestExamplesAreValid(t *testing.T) {
	for _, example := range []string{"single.yaml", "cluster.yaml"} {
		if _, err := Read(example); err != nil {
			t.Error(err)
		}
	}
}
