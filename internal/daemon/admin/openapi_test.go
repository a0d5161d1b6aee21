package admin

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"maps"
	"os"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"

	"go.yaml.in/yaml/v3"

	"github.com/cardd/cardd/conf"
	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/leaf/fault"
)

type schema struct {
	Type       any
	Enum       []string
	Ref        string   `yaml:"$ref"`
	AllOf      []schema `yaml:"allOf"`
	Items      *schema
	Properties map[string]schema
}

type document struct {
	Paths      map[string]map[string]any
	Components struct{ Schemas map[string]schema }
}

func readDocument(t *testing.T) (d document) {
	whole, err := openAPI(nil)
	must(t, err)
	text, err := yaml.Marshal(whole)
	must(t, err)
	must(t, yaml.Unmarshal(text, &d))
	return d
}

// apiRoutes says of each route but the page's whether it needs the token.
func apiRoutes() map[string]bool {
	h, routes := new(handler), map[string]bool{}
	for _, r := range h.routes() {
		if !r.need.bare || r.pattern == "GET /readyz" {
			routes[strings.ReplaceAll(r.pattern, "...", "")] = !r.need.open
		}
	}
	return routes
}

func TestOpenAPIHasTheRoutes(t *testing.T) {
	described := map[string]bool{}
	for path, operations := range readDocument(t).Paths {
		for method, operation := range operations {
			if operation, ok := operation.(map[string]any); ok {
				described[strings.ToUpper(method)+" "+path] = operation["security"] == nil
			}
		}
	}
	if routes := apiRoutes(); !maps.Equal(described, routes) {
		t.Errorf("described: %v\nserved:    %v", described, routes)
	}
}

func TestManualHasTheRoutes(t *testing.T) {
	manual, err := os.ReadFile("../../../docs/api.md")
	must(t, err)
	listed := map[string]bool{}
	for i, part := range strings.SplitN(string(manual), "\n## Routes that need the token", 2) {
		for _, row := range regexp.MustCompile("(?m)^\\| `([A-Z]+ /[^`]+)` \\|").FindAllStringSubmatch(part, -1) {
			listed[row[1]] = i == 1
		}
	}
	if routes := apiRoutes(); !maps.Equal(listed, routes) {
		t.Errorf("docs/api.md: %v\nserved:      %v", listed, routes)
	}
}

func TestManualHasTheRoles(t *testing.T) {
	manual, err := os.ReadFile("../../../docs/api.md")
	must(t, err)
	for _, r := range new(handler).routes() {
		row := fmt.Sprintf("| `%s` | %s |", strings.ReplaceAll(r.pattern, "...", ""), cmp.Or(r.need.role, api.Admin))
		if !r.need.scoped {
			row = strings.TrimSuffix(row, " |") + ", no scope |"
		}
		if !r.need.open && !strings.Contains(string(manual), row) {
			t.Errorf("docs/api.md lacks %s", row)
		}
	}
}

// Programs depend on these: add to them, and change none.
func TestCodesStay(t *testing.T) {
	codes := strings.Fields(`attached conflict exists forbidden in_use internal invalid no_method no_quorum no_route no_space
		not_found only_download pool_limit quota too_large unauthorized unavailable upgrade_needed`)
	manual, err := os.ReadFile("../../../docs/api.md")
	must(t, err)
	var listed []string
	for _, row := range regexp.MustCompile("(?m)^\\| `([a-z_]+)` \\| [0-9]").FindAllStringSubmatch(string(manual), -1) {
		listed = append(listed, row[1])
	}
	slices.Sort(listed)
	for where, got := range map[string][]string{"served": api.Codes(), "described": readDocument(t).Components.Schemas["Code"].Enum, "docs/api.md": listed} {
		if !slices.Equal(got, codes) {
			t.Errorf("%s: %v, want %v", where, got, codes)
		}
	}
	for kind, want := range map[error]string{
		api.ErrInvalid: "400 invalid", api.ErrUnauthorized: "401 unauthorized", api.ErrForbidden: "403 forbidden", api.ErrNotFound: "404 not_found",
		api.ErrConflict: "409 conflict", fault.ErrExists: "409 exists", fault.ErrAttached: "409 attached", fault.ErrInUse: "409 in_use",
		fault.ErrQuota: "413 quota", fault.ErrPoolLimit: "413 pool_limit", api.ErrTooLarge: "413 too_large", api.ErrOnlyDownload: "422 only_download",
		fault.ErrNoQuorum: "503 no_quorum", context.DeadlineExceeded: "503 unavailable", fault.ErrNoSpace: "500 no_space", io.EOF: "500 internal",
	} {
		if status, failure := failureOf(fmt.Errorf("cause: %w", kind)); fmt.Sprint(status, " ", failure.Code) != want {
			t.Errorf("%v: got %d %s, want %s", kind, status, failure.Code, want)
		}
	}
}

func TestOpenAPIHasTheFields(t *testing.T) {
	schemas := readDocument(t).Components.Schemas
	unchecked := maps.Clone(schemas)
	var check func(where string, s schema, goType reflect.Type)
	check = func(where string, s schema, goType reflect.Type) {
		if name, ok := strings.CutPrefix(s.Ref, "#/components/schemas/"); ok {
			delete(unchecked, name)
			where, s = name, schemas[name]
		}
		if goType.Kind() == reflect.Pointer {
			goType = goType.Elem()
		}
		switch want := jsonType(goType); {
		case !reflect.DeepEqual(s.Type, want):
			t.Errorf("%s has type %v, want %v", where, s.Type, want)
		case want == "array":
			check(where, *s.Items, goType.Elem())
		case goType.Kind() == reflect.Map:
		case want == "object":
			var names []string
			for field := range goType.Fields() {
				if name, _, _ := strings.Cut(field.Tag.Get("json"), ","); field.Anonymous {
					check(where, s.AllOf[0], field.Type)
				} else if name != "-" {
					names = append(names, name)
					check(where+"."+name, s.Properties[name], field.Type)
				}
			}
			if described := slices.Collect(maps.Keys(s.Properties)); len(described) != len(names) {
				t.Errorf("%s has the properties %v, want %v", where, described, names)
			}
		}
	}
	for _, body := range slices.Concat(bodies, watchBodies) {
		check("", schema{Ref: "#/components/schemas/" + reflect.TypeOf(body).Name()}, reflect.TypeOf(body))
	}
	for name := range unchecked {
		t.Errorf("no Go type has the schema %s", name)
	}
}

func jsonType(goType reflect.Type) any {
	if goType == reflect.TypeFor[conf.Size]() {
		return []any{"integer", "string"}
	}
	switch goType.Kind() {
	case reflect.Struct:
		if goType.Name() != "Time" {
			return "object"
		}
	case reflect.Map:
		return "object"
	case reflect.Slice:
		return "array"
	case reflect.Bool:
		return "boolean"
	case reflect.Float64:
		return "number"
	case reflect.Int, reflect.Int64, reflect.Uint64:
		return "integer"
	}
	return "string"
}

var bodies = []any{
	api.CreateVolume{}, api.Warm{}, api.Token{}, api.Finding{}, api.Resize{}, api.Move{}, api.Export{}, api.Recover{},
	api.CreateSnapshot{}, api.Hints{}, api.HintsTaken{}, api.DropCache{}, api.Drain{}, api.RotateKey{}, api.IssueToken{}, api.Failure{}, api.Event{},
	api.ListedSnapshot{}, api.CreateSnapshots{}, api.Rollback{}, api.Rename{}, api.Diff{},
	api.CreateAccess{}, api.AccessToken{}, api.Quota{}, api.LimitPool{},
	api.Backup{}, api.Restore{}, api.DeleteBackup{},
	api.Pool{}, api.PoolSpace{}, api.CheckPool{}, api.PoolCheck{}, api.Import{}, api.Download{}, api.Adoption{},
	api.Initiator{},
}
