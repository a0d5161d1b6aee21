// Package layout holds the source to the rules of docs/architecture.md.
package layout

import (
	"go/ast"
	"go/parser"
	"go/token"
	"io/fs"
	"os/exec"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

const root, module = "../..", "github.com/cardd/cardd/"

// source is one file that is not a test.
type source struct {
	name, pkg string
	syntax    *ast.File
	// imports lack the module's prefix; own has those that had it.
	imports, own []string
	// uses has every pkg.Name.
	uses map[string]bool
}

func sources(t *testing.T) (all []source) {
	err := filepath.WalkDir(root, func(name string, entry fs.DirEntry, err error) error {
		if err == nil && entry.IsDir() && name != root && (entry.Name()[0] == '.' || entry.Name() == "testdata") {
			return fs.SkipDir
		}
		if err != nil || !strings.HasSuffix(name, ".go") || strings.HasSuffix(name, "_test.go") {
			return err
		}
		file, err := parser.ParseFile(token.NewFileSet(), name, nil, parser.SkipObjectResolution)
		if err != nil {
			return err
		}
		s := source{name: strings.TrimPrefix(name, root+"/"), syntax: file, uses: map[string]bool{}}
		s.pkg = path.Dir(s.name)
		for _, spec := range file.Imports {
			imported, own := strings.CutPrefix(strings.Trim(spec.Path.Value, `"`), module)
			if s.imports = append(s.imports, imported); own {
				s.own = append(s.own, imported)
			}
		}
		for node := range ast.Preorder(file) {
			if selector, ok := node.(*ast.SelectorExpr); ok {
				if pkg, ok := selector.X.(*ast.Ident); ok {
					s.uses[pkg.Name+"."+selector.Sel.Name] = true
				}
			}
		}
		all = append(all, s)
		return nil
	})
	if err != nil || len(all) == 0 {
		t.Fatalf("%d files: %v", len(all), err)
	}
	return all
}

func under(name string, dirs ...string) bool {
	return slices.ContainsFunc(dirs, func(dir string) bool { return name == dir || strings.HasPrefix(name, dir+"/") })
}

var public = []string{"target", "coop", "backend", "replication", "conf"}

// toolsMayUse has the API with its socket and its image stream, and what `cardd doctor` must test and `cardd pool extract` read just as the daemon does.
var toolsMayUse = []string{"internal/daemon/api", "internal/daemon/transfer", "internal/daemon/admin", "internal/daemon/fitness", "internal/daemon/peer", "internal/daemon/pool", "internal/daemon/layer", "internal/daemon/backup"}

func TestImportsPointDown(t *testing.T) {
	all, imports := sources(t), map[string][]string{}
	for _, s := range all {
		imports[s.pkg] = append(imports[s.pkg], s.own...)
	}
	isLeaf := func(pkg string) bool { return under(pkg, "internal/leaf") }
	var overLeavesOnly func(pkg string) bool
	overLeavesOnly = func(pkg string) bool {
		return under(pkg, "internal/core") && !slices.ContainsFunc(imports[pkg], func(p string) bool { return !isLeaf(p) && !overLeavesOnly(p) })
	}
	for _, s := range all {
		for _, to := range s.own {
			var rule string
			switch {
			case under(to, "internal/testkit"):
				if !under(s.pkg, "internal/testkit", "tests") && !strings.HasSuffix(s.pkg, "test") {
					rule = "only tests use the test kit"
				}
			case isLeaf(s.pkg) && !isLeaf(to):
				rule = "leaves import only leaves"
			case under(s.pkg, public...) && under(to, "internal") && !isLeaf(to) && !overLeavesOnly(to):
				rule = "public packages import only leaves, and cores that need nothing else"
			case under(s.pkg, "internal/core") && !under(to, "internal/core", "internal/leaf", "conf"):
				rule = "cores import only cores, leaves and conf"
			case under(s.pkg, "internal/daemon") && under(to, "internal/tools"):
				rule = "the daemon imports no tool"
			case under(s.pkg, "internal/tools") && under(to, "internal/daemon") && !slices.Contains(toolsMayUse, to):
				rule = "tools reach the daemon by its API"
			}
			if rule != "" {
				t.Errorf("%s imports %s, but %s", s.name, to, rule)
			}
		}
	}
}

// forbid reports each of names, a package or a pkg.Name, that s has.
func forbid(t *testing.T, s source, rule string, names ...string) {
	for _, name := range names {
		if s.uses[name] || slices.Contains(s.imports, name) {
			t.Errorf("%s uses %s, but %s", s.name, name, rule)
		}
	}
}

func TestCoresDoNoIO(t *testing.T) {
	for _, s := range sources(t) {
		if under(s.pkg, "internal/core") {
			forbid(t, s, "cores do no I/O, and are told the time", "os", "os/exec", "net", "net/http", "syscall", "golang.org/x/sys/unix",
				"internal/leaf/stall", "internal/leaf/rawio", "clock.Now", "time.Now", "time.Since", "time.Sleep", "time.After", "time.AfterFunc", "time.NewTimer", "time.NewTicker")
		}
	}
}

func TestOnlyThePoolCallsTheFileSystemForALayer(t *testing.T) {
	const rule = "layers are reached through their pool"
	for _, s := range sources(t) {
		if !under(s.pkg, "internal/daemon/layer", "internal/daemon/manage", "internal/daemon/volume") {
			continue
		}
		forbid(t, s, rule, "backend.Open", "backend.Create", "backend.CreateQcow2")
		// A handover lies in the data directory, and is no layer.
		if !strings.Contains(path.Base(s.name), "handover") {
			forbid(t, s, rule, "os", "golang.org/x/sys/unix", "syscall.Stat", "syscall.Open", "filepath.EvalSymlinks", "filepath.Glob", "filepath.WalkDir")
		}
	}
}

func TestTheDaemonCarriesNoGRPC(t *testing.T) {
	linked, err := exec.Command("go", "list", "-deps", root+"/cmd/cardd").Output()
	if err != nil || !strings.Contains(string(linked), module+"target") || strings.Contains(string(linked), "grpc") || strings.Contains(string(linked), "k8s.io") {
		t.Errorf("%v:\n%s", err, linked)
	}
}
