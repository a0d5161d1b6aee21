package conf

import (
	"fmt"
	"reflect"
	"slices"
	"strconv"
	"strings"

	"go.yaml.in/yaml/v3"
)

// The schema bounds the nesting of everything but merges.
const (
	maxValues     = 1 << 19
	maxMergeDepth = 8
)

// The decoder is our own so that it can keep each key's line, and answer a
// mistake with its fix.
func (k *checker) decodeConfig(root *yaml.Node) {
	k.decode(root, reflect.ValueOf(k.Config).Elem(), "")
}

func isNull(n *yaml.Node) bool { return n.Kind == yaml.ScalarNode && n.Tag == "!!null" }

func resolve(n *yaml.Node) *yaml.Node {
	if n.Kind == yaml.AliasNode {
		return n.Alias
	}
	return n
}

// spend counts one value, and is false once there are too many.
func (k *checker) spend(n *yaml.Node) bool {
	if k.values++; k.values == maxValues {
		k.failLine(n.Line, "the config expands to over %d values; use fewer aliases", maxValues)
	}
	return k.values < maxValues && len(k.problems) < maxProblems
}

func (k *checker) decode(n *yaml.Node, to reflect.Value, key string) {
	if n = resolve(n); !k.spend(n) || isNull(n) {
		return
	}
	switch to.Kind() {
	case reflect.Pointer:
		to.Set(reflect.New(to.Type().Elem()))
		k.decode(n, to.Elem(), key)
	case reflect.Struct:
		k.decodeSection(n, to, key, 0)
	case reflect.Slice:
		k.decodeList(n, to, key)
	case reflect.Map:
		k.decodeLabels(n, to, key, 0)
	default:
		if n.Kind != yaml.ScalarNode {
			k.fail(key, "takes one value, not a list or section; put quotes around a value that starts with [ or {")
			return
		}
		k.check(key, decodeScalar(strings.TrimSpace(n.Value), to, key))
	}
}

func (k *checker) decodeList(n *yaml.Node, to reflect.Value, key string) {
	items := n.Content
	switch {
	case n.Kind == yaml.ScalarNode && to.Type().Elem().Kind() == reflect.String:
		items = []*yaml.Node{n}
	case n.Kind != yaml.SequenceNode:
		k.fail(key, `takes a list; start each entry with "- "`)
		return
	}
	to.Set(reflect.MakeSlice(to.Type(), 0, 0))
	for i, item := range items {
		if !k.spend(item) {
			return
		}
		itemKey := fmt.Sprintf("%s[%d]", key, i)
		k.lines[itemKey] = item.Line
		to.Set(reflect.Append(to, reflect.Zero(to.Type().Elem())))
		k.decode(item, to.Index(i), itemKey)
	}
}

// decodeLabels fills a map of text. A value stays as it was written, also if it looks like a number.
func (k *checker) decodeLabels(n *yaml.Node, to reflect.Value, key string, merges int) {
	if n.Kind != yaml.MappingNode {
		k.fail(key, `takes pairs of "key: value", as in {team: shop}`)
		return
	}
	if to.IsNil() && len(n.Content) > 0 {
		to.Set(reflect.MakeMap(to.Type()))
	}
	k.mergeAll(n, to, key, merges)
	seen := map[string]int{}
	for i := 0; i < len(n.Content) && k.spend(n); i += 2 {
		name, line, value := resolve(n.Content[i]).Value, n.Content[i].Line, resolve(n.Content[i+1])
		switch {
		case n.Content[i].Tag == "!!merge":
		case seen[name] != 0:
			k.failLine(line, "duplicate label %.80q, first set on line %d; keep one of them", name, seen[name])
		case value.Kind != yaml.ScalarNode || isNull(value):
			k.failLine(line, `%s: %.80q takes one value, as in "team: shop"`, key, name)
		default:
			seen[name] = line
			to.SetMapIndex(reflect.ValueOf(name), reflect.ValueOf(strings.TrimSpace(value.Value)))
		}
	}
}

// mergeAll comes first, so that a section's own keys override what is merged.
func (k *checker) mergeAll(n *yaml.Node, to reflect.Value, section string, merges int) {
	for i := 0; i < len(n.Content); i += 2 {
		if n.Content[i].Tag == "!!merge" {
			k.merge(n.Content[i+1], to, section, merges+1)
		}
	}
}

func (k *checker) decodeSection(n *yaml.Node, to reflect.Value, section string, merges int) {
	names, fields := keysOf(to.Type())
	if n.Kind != yaml.MappingNode {
		if section == "" {
			section = "the config"
		}
		k.failLine(n.Line, `%s takes lines of "key: value", with a space after the colon; its keys are %s`, section, strings.Join(names, ", "))
		return
	}
	k.mergeAll(n, to, section, merges)
	seen := map[string]int{}
	for i := 0; i < len(n.Content) && k.spend(n); i += 2 {
		name, line := resolve(n.Content[i]).Value, n.Content[i].Line
		field := slices.Index(names, name)
		switch {
		case n.Content[i].Tag == "!!merge":
		case field < 0:
			k.failLine(line, "unknown key %.80q%s; %s", name, within(section), suggestKey(name, section, names))
		case seen[name] != 0:
			k.failLine(line, "duplicate key %q, first set on line %d; keep one of them", name, seen[name])
		default:
			key := strings.TrimPrefix(section+"."+name, ".")
			seen[name], k.lines[key] = line, line
			value := to.FieldByIndex(fields[field])
			value.SetZero()
			k.decode(n.Content[i+1], value, key)
		}
	}
}

// merge applies YAML's "<<" key, of which earlier entries win.
func (k *checker) merge(n *yaml.Node, to reflect.Value, section string, merges int) {
	if n = resolve(n); !k.spend(n) {
		return
	}
	switch {
	case merges > maxMergeDepth:
		k.failLine(n.Line, "merges (<<) nest over %d deep; write the keys out", maxMergeDepth)
	case n.Kind == yaml.SequenceNode:
		for _, item := range slices.Backward(n.Content) {
			k.merge(item, to, section, merges+1)
		}
	case to.Kind() == reflect.Map:
		k.decodeLabels(n, to, section, merges)
	default:
		k.decodeSection(n, to, section, merges)
	}
}

func decodeScalar(text string, to reflect.Value, key string) error {
	switch {
	case to.Type() == reflect.TypeFor[Size]():
		if strings.HasSuffix(key, "bandwidth") {
			text = strings.TrimSuffix(text, "/s")
		}
		size, err := ParseSize(text)
		to.SetInt(int64(size))
		return err
	case to.Kind() == reflect.Int || to.Kind() == reflect.Int64:
		// Programs that write JSON often give whole numbers a point.
		number, err := strconv.ParseUint(strings.TrimSuffix(text, ".0"), 10, 31)
		if err != nil {
			return fmt.Errorf("%.80q is not a whole number from 0 to 2147483647; write digits only", text)
		}
		to.SetInt(int64(number))
	case to.Kind() == reflect.Bool:
		switch strings.ToLower(text) {
		case "true", "yes", "on":
			to.SetBool(true)
		case "false", "no", "off":
		default:
			return fmt.Errorf("%.80q is neither true nor false; write one of the two", text)
		}
	case len(text) > 4096 || strings.ContainsFunc(text, isBinary):
		return fmt.Errorf("%.80q is too long or holds a control character; write one line of text", text)
	default:
		to.SetString(text)
	}
	return nil
}

// keysOf lists a section's keys, and the fields that they fill.
func keysOf(t reflect.Type) (names []string, fields [][]int) {
	for _, f := range reflect.VisibleFields(t) {
		if name := f.Tag.Get("yaml"); name != "" && name != "-" && !f.Anonymous {
			names, fields = append(names, name), append(fields, f.Index)
		}
	}
	return names, fields
}

// allKeys lists every key under t in dotted form, such as "volumes.chap.user".
func allKeys(t reflect.Type) (keys []string) {
	for t.Kind() == reflect.Pointer || t.Kind() == reflect.Slice {
		t = t.Elem()
	}
	if t.Kind() != reflect.Struct {
		return nil
	}
	names, fields := keysOf(t)
	for i, name := range names {
		keys = append(keys, name)
		for _, inner := range allKeys(t.FieldByIndex(fields[i]).Type) {
			keys = append(keys, name+"."+inner)
		}
	}
	return keys
}

func within(section string) string {
	if section == "" {
		return ""
	}
	return " in " + section
}

func suggestKey(name, section string, names []string) string {
	if strings.HasSuffix(section, ".chap") && slices.Contains(names, name+"_file") {
		return fmt.Sprintf("put the secret in a file of its own, and name that in %s_file", name)
	}
	if key, _, ok := strings.Cut(name, ":"); ok && slices.Contains(names, key) {
		return "put a space after the colon"
	}
	if near := nearest(name, names); near != "" {
		return fmt.Sprintf("did you mean %q?", near)
	}
	var homes []string
	for _, key := range allKeys(reflect.TypeFor[Config]()) {
		if key == name && !strings.Contains(key, ".") {
			return "it belongs at the top level, so do not indent it"
		}
		if parent, last, ok := cutLast(key); ok && (last == name || key == name) {
			homes = append(homes, parent)
		}
	}
	if homes != nil {
		return "it belongs indented under " + strings.Join(homes, " or ")
	}
	return "the keys here are " + strings.Join(names, ", ")
}

func cutLast(key string) (parent, last string, ok bool) {
	dot := strings.LastIndexByte(key, '.')
	return key[:max(dot, 0)], key[dot+1:], dot >= 0
}
