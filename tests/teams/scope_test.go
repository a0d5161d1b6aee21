package teams

import (
	"bytes"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/leaf/label"
	"github.com/cardd/cardd/internal/testkit/s3test"
	"github.com/cardd/cardd/tests/internal/rig"
)

// requests has the queries and bodies for each route that takes some and admits a scope. NAME stands for another
// team's volume, and SNAP for its snapshot and backup. The caller has the volume own, with own@base.
var requests = map[string][]string{
	"POST /v1/volumes": {
		`{"name": "new", "from": "NAME"}`, `{"name": "new", "from": "NAME@SNAP"}`, `{"name": "new", "from": "NAME@SNAP", "read_only": true}`,
		`{"name": "new", "backend": "/NAME.img"}`, `{"name": "new", "size": 4096, "take_over": true}`, `{"name": "new", "size": 4096, "disk_node": "a"}`,
	},
	"PATCH /v1/volumes/{name}":                   {`{"labels": {"team": "shop"}}`, `{}`},
	"POST /v1/volumes/{name}/resize":             {`{"size": "2MiB"}`},
	"POST /v1/volumes/{name}/move":               {`{"node": "b"}`},
	"POST /v1/volumes/{name}/rename":             {`{"name": "new"}`, `{"name": "NAME"}`},
	"POST /v1/volumes/{name}/evict":              {``, `{"initiator": "iqn.2026-12.test:host"}`},
	"POST /v1/volumes/{name}/admit":              {`{"initiator": "iqn.2026-12.test:host"}`},
	"POST /v1/volumes/{name}/rollback":           {`{"snapshot": "SNAP"}`},
	"POST /v1/volumes/{name}/export":             {`{"path": "/out.img"}`, `{"path": "/out.img", "snapshot": "SNAP"}`},
	"POST /v1/volumes/{name}/download":           {`{}`, `{"snapshot": "SNAP"}`},
	"POST /v1/volumes/{name}/import":             {`{"raw_length": 1, "labels": {"team": "lab"}}` + "\nx"},
	"POST /v1/volumes/{name}/warm":               {`{}`, `{"profile": true}`},
	"POST /v1/volumes/{name}/hints":              {`{"ranges": [{"length": 512}]}`},
	"POST /v1/volumes/{name}/snapshots":          {`{"name": "new"}`, `{"name": "SNAP"}`},
	"POST /v1/snapshots":                         {`{"name": "new", "volumes": ["own", "NAME"]}`, `{"name": "SNAP", "volumes": ["NAME"]}`},
	"GET /v1/snapshots/diff":                     {"?from=own@base&to=NAME@SNAP", "?from=NAME@SNAP&to=own@base"},
	"DELETE /v1/backups/{name}/{snapshot}":       {`{}`, `{"force": true}`},
	"POST /v1/backups/{name}/{snapshot}/restore": {`{"name": "new"}`, `{"name": "new", "labels": {"team": "shop"}}`},
	"POST /v1/cache/drop":                        {`{"volume": "NAME"}`, `{}`},
	"POST /v1/access":                            {`{"name": "new", "role": "admin", "labels": {"team": "lab"}}`},
}

type operation struct {
	route     string
	takesBody bool
}

// operations lists every route. A test of the admin package holds the description to the route table.
func operations(t *testing.T, h holder) (all []operation) {
	_, description := h.call("GET /v1/openapi.json", "")
	for path, methods := range decode[struct{ Paths map[string]map[string]any }](t, description).Paths {
		for method, details := range methods {
			if details, isOperation := details.(map[string]any); isOperation {
				all = append(all, operation{strings.ToUpper(method) + " " + path, details["requestBody"] != nil})
			}
		}
	}
	// The history comes first, since it repeats the names that the caller has tried.
	history := slices.IndexFunc(all, func(o operation) bool { return o.route == "GET /v1/events" })
	all[0], all[history] = all[history], all[0]
	return all
}

var otherParameter = regexp.MustCompile(`\{[a-z]+\}`)

func (o operation) ask(h holder, request, name, snapshot string) (int, string) {
	route := strings.NewReplacer("{name}", name, "{snapshot}", snapshot).Replace(o.route)
	request = strings.NewReplacer("NAME", name, "SNAP", snapshot).Replace(request)
	if route = otherParameter.ReplaceAllString(route, name); strings.HasPrefix(request, "?") {
		return h.call(route+request, "")
	}
	return h.call(route, request)
}

func TestNoRouteLeavesTheScope(t *testing.T) {
	t.Parallel()
	c := rig.New(t, 2).Set("backup", s3test.Section(s3test.Directory(t))).Start()
	a, b := c.Nodes[0], c.Nodes[1]
	// Of lab's volumes one lives, one has left snapshots, one only a backup, and one was shop's when it was backed up.
	for _, name := range []string{"lab-live", "lab-kept", "lab-gone", "lab-moved", "own"} {
		team, snapshot := "lab", "lab-snap"
		if name == "own" {
			snapshot = "base"
		}
		if name == "own" || name == "lab-moved" {
			team = "shop"
		}
		a.Cardd("volume", "create", name, "--size", "1MiB", "--label", "team="+team)
		a.Cardd("snapshot", "create", name, snapshot)
		a.Cardd("backup", "create", name+"@"+snapshot)
	}
	a.Cardd("volume", "delete", "lab-kept", "--keep-snapshots", "--yes")
	a.Cardd("volume", "delete", "lab-gone", "--yes")
	a.Cardd("volume", "set", "lab-moved", "--label", "team=lab")
	a.Cardd("volume", "create", "lab-clone", "--from", "own@base", "--label", "team=lab")
	a.Cardd("quota", "set", "team=lab", "--volumes", "9")
	grant(t, a, "lab-live", "viewer", "--label", "team=lab")
	shop, viewer := grant(t, a, "shop", "admin", "--label", "team=shop").at(b), grant(t, a, "viewer", "viewer")
	everything := func() (all string) {
		for _, thing := range []string{"volume", "snapshot", "backup", "access", "quota"} {
			all += names(t, a.Cardd(thing, "list", "--json")) + "\n"
		}
		return all
	}
	before := everything()

	for _, o := range operations(t, shop) {
		reads := strings.HasPrefix(o.route, "GET ")
		stored := strings.Contains(o.route, "/buffers/") || strings.Contains(o.route, "/pprof/")
		if status, answer := o.ask(viewer, "{}", "own", "base"); (!reads || stored) && status != http.StatusForbidden {
			t.Errorf("%s lets a viewer in: %d %.200s", o.route, status, answer)
		}
		asked, known := requests[o.route]
		if !known {
			asked = []string{""}
		}
		for _, request := range asked {
			wantStatus, absent := o.ask(shop, request, "absent", "lab-snap")
			if o.takesBody && !known && wantStatus != http.StatusForbidden {
				t.Errorf("%s takes a body from a token with a scope; add it to requests", o.route)
			}
			if wantStatus/100 == 2 { // it lists
				leak := regexp.MustCompile(`\blab\b`)
				if o.route == "GET /v1/events" { // what happened to lab-moved while it was shop's stays shop's history
					leak = regexp.MustCompile(`lab-(live|kept|gone|clone)|[="]lab"`)
				}
				if !reads || leak.MatchString(absent) {
					t.Errorf("%s %s: %d %s", o.route, request, wantStatus, absent)
				}
				if !strings.Contains(o.route, "{") {
					continue
				}
			} else if wantStatus != http.StatusForbidden && wantStatus != http.StatusNotFound {
				t.Errorf("%s %s was not put to the test: %d %s", o.route, request, wantStatus, absent)
			}
			for _, name := range []string{"lab-live", "lab-kept", "lab-gone", "lab-moved"} {
				if status, answer := o.ask(shop, request, name, "lab-snap"); status != wantStatus || answer != strings.ReplaceAll(absent, "absent", name) {
					t.Errorf("%s %s tells %s from a volume that does not exist: %d %.300s", o.route, request, name, status, answer)
				}
			}
		}
	}
	expectEqual(t, "after all that", everything(), before)

	// A name that is taken gives nothing but that.
	shop.expect("exists", "POST /v1/volumes", `{"name": "lab-live", "size": "1MiB"}`)
	shop.expect("exists", "POST /v1/volumes", `{"name": "lab-clone", "from": "own@base"}`)
	shop.expect("exists", "POST /v1/backups/own/base/restore", `{"name": "lab-live"}`)
	if status, answer := shop.call("DELETE /v1/volumes/own", ""); status != http.StatusConflict || !strings.Contains(answer, "in_use") || strings.Contains(answer, "lab") {
		t.Errorf("deleting what another team has cloned: %d %s", status, answer)
	}
	// Nor does the name of a deleted volume bring its snapshots or backups with it.
	for _, name := range []string{"lab-kept", "lab-gone"} {
		shop.cardd("volume", "create", name, "--size", "1MiB")
		shop.refused("not_found", "volume", "create", "new", "--from", name+"@lab-snap")
		shop.refused("not_found", "volume", "rollback", name, "lab-snap", "--yes")
		shop.refused("not_found", "volume", "export", name+"@lab-snap", filepath.Join(t.TempDir(), "out"))
		shop.refused("not_found", "snapshot", "delete", name+"@lab-snap", "--yes")
		shop.refused("not_found", "backup", "restore", name+"@lab-snap", "new")
		expectEqual(t, "its snapshots", names(t, shop.cardd("snapshot", "list", name)), "")
	}
	shop.cardd("snapshot", "create", "lab-gone@lab-snap")
	shop.refused("exists", "backup", "create", "lab-gone@lab-snap")
	shop.refused("not_found", "backup", "delete", "lab-gone@lab-snap", "--yes")
	expectEqual(t, "lab's backups", len(strings.Fields(names(t, a.Cardd("backup", "list", "--label", "team=lab", "--json")))), 4)
}

func TestATeamManagesItsOwn(t *testing.T) {
	rig.OnPools(t, func(t *testing.T, kind rig.PoolKind) {
		c := rig.New(t, 2).On(kind).Set("backup", s3test.Section(s3test.Directory(t))).Start()
		a := c.Nodes[0]
		a.Cardd("volume", "create", "plain", "--size", "1MiB")
		shop := grant(t, a, "shop", "operator", "--label", "team=shop").at(c.Nodes[1])
		image, data := rig.Image(t, 1, 1<<20)
		shop.cardd("volume", "import", "db", image, "--label", "env=prod,note=<a b>")
		shop.cardd("volume", "move", "db", "a", "--pin") // so that the work is another node's
		for range 2 {
			shop.cardd("volume", "create", "empty", "--size", "1MiB")
			shop.cardd("volume", "create", "copy", "--from", "db")
			shop.cardd("volume", "create", "bare", "--from", "db", "--label", "")
			shop.cardd("snapshot", "create", "db,copy", "monday")
			shop.cardd("backup", "create", "db@monday")
			shop.cardd("backup", "restore", "db@monday", "back", "--label", "env=")
		}
		shop.cardd("volume", "resize", "db", "2MiB")
		shop.cardd("volume", "rollback", "db@monday", "--yes")
		shop.cardd("volume", "rename", "empty", "void")
		shop.cardd("volume", "set", "copy", "--label", "env=test", "--label", "note=")
		shop.cardd("warm", "db")
		shop.cardd("volume", "verify", "db")
		for _, change := range []string{"team=lab", "team=", ""} {
			shop.refused("forbidden", "volume", "set", "db", "--label", change)
		}
		shop.refused("forbidden", "access", "create", "more", "--role", "viewer")
		shop.refused("invalid", "volume", "create", "image", "--from", "db@monday", "--read-only", "--attach", "exclusive")
		var got []string
		for _, v := range decode[[]api.Volume](t, shop.cardd("volume", "list")) {
			got = append(got, v.Name+":"+label.Format(v.Labels))
		}
		expectEqual(t, "the volumes", strings.Join(got, " "),
			"back:note=<a b>,team=shop bare:team=shop copy:env=test,team=shop db:env=prod,note=<a b>,team=shop void:team=shop")
		expectEqual(t, "by value", names(t, a.Cardd("volume", "list", "--json", "--label", "env=test")), "copy")
		_, byKey := shop.call("GET /v1/volumes?label=env&label=team=shop", "")
		expectEqual(t, "by key", names(t, byKey), "copy db")
		if _, metrics := shop.at(a).call("GET /metrics", ""); !strings.Contains(metrics, `volume="db"`) || strings.Contains(metrics, "plain") {
			t.Errorf("the team's metrics are %s", metrics)
		}

		shop.cardd("volume", "delete", "db", "--keep-snapshots", "--yes")
		out := filepath.Join(t.TempDir(), "out.img")
		shop.cardd("volume", "export", "db@monday", out)
		if exported, err := os.ReadFile(out); err != nil || !bytes.Equal(exported, data) {
			t.Errorf("the export differs: %v", err)
		}
		expectEqual(t, "backups", names(t, shop.cardd("backup", "list", "--label", "env=prod")), "db@monday")

		// The pool knows the labels too.
		for _, n := range c.Nodes {
			n.Stop()
		}
		for _, n := range c.Nodes {
			rig.Must(t, os.RemoveAll(n.DataDir))
		}
		c.Start()
		a.Cardd("pool", "adopt")
		expectEqual(t, "adopted", names(t, a.Cardd("volume", "list", "--json", "--label", "env=test")), "copy")
		if kept := names(t, a.Cardd("snapshot", "list", "--json", "--label", "env=prod")); !slices.Contains(strings.Fields(kept), "monday") {
			t.Errorf("the kept snapshots are %q", kept)
		}
	}, rig.File)
}

// A name that passes between two teams' volumes never gives one team the other's.
func TestANameThatChangesHands(t *testing.T) {
	t.Parallel()
	c := rig.Start(t, 2)
	a := c.Nodes[0]
	secret := []byte("what only lab may read")
	image := filepath.Join(t.TempDir(), "image")
	rig.Must(t, os.WriteFile(image, secret, 0o600))
	a.Cardd("volume", "import", "lab", image, "--label", "team=lab")
	a.Cardd("volume", "create", "shop", "--size", "512", "--label", "team=shop")
	admin, shop := grant(t, a, "admin", "admin"), grant(t, a, "shop", "operator", "--label", "team=shop").at(c.Nodes[1])
	done := make(chan struct{})
	var asking sync.WaitGroup
	for _, route := range []string{"POST /v1/volumes/db/download", "GET /v1/volumes/db", "PATCH /v1/volumes/db"} {
		asking.Go(func() {
			for {
				select {
				case <-done:
					return
				default:
				}
				if _, answer := shop.call(route, "{}"); strings.Contains(answer, string(secret)) || strings.Contains(answer, `"lab"`) {
					t.Errorf("%s: %q", route, answer)
				}
			}
		})
	}
	for range 4 {
		for _, name := range []string{"shop", "lab"} {
			admin.expect("", "POST /v1/volumes/"+name+"/rename", `{"name": "db"}`)
			admin.expect("", "POST /v1/volumes/db/rename", fmt.Sprintf(`{"name": %q}`, name))
		}
	}
	close(done)
	asking.Wait()
}
