package rig

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/cardd/cardd/internal/testkit/testenv"
)

var builds sync.Map // flags -> func() (string, error)

// Binary builds cardd with the given flags of `go build`, such as "-race" or
// those of testenv.Sabotaged. With no flags, CARDD_BINARY may name one to use instead.
// Except for a benchmark, the build poisons the buffers that it frees.
func Binary(t testing.TB, flags ...string) string {
	t.Helper()
	if given := os.Getenv("CARDD_BINARY"); given != "" && len(flags) == 0 {
		return given
	}
	if _, measures := t.(*testing.B); !measures {
		flags = withTag(flags, "cardd_poison")
	}
	name := "cardd" + regexp.MustCompile(`\S*/|[^\w-]`).ReplaceAllString(strings.Join(flags, " "), "")
	return built(t, name, append(flags, "./cmd/cardd"))
}

// Program builds another main package, so that it also runs in a guest.
func Program(t testing.TB, pkg string) string {
	t.Helper()
	return built(t, filepath.Base(pkg), []string{"-ldflags=-s", pkg})
}

func built(t testing.TB, name string, args []string) string {
	t.Helper()
	once, _ := builds.LoadOrStore(name, sync.OnceValues(func() (string, error) { return build(name, args) }))
	path, err := once.(func() (string, error))()
	if err != nil {
		t.Fatalf("go build: %v\n%s", err, path)
	}
	return path
}

// withTag adds to the flags' own tags, since only the last -tags counts.
func withTag(flags []string, tag string) []string {
	flags = slices.Clone(flags)
	if i := slices.IndexFunc(flags, func(f string) bool { return strings.HasPrefix(f, "-tags=") }); i >= 0 {
		flags[i] += "," + tag
		return flags
	}
	return append(flags, "-tags="+tag)
}

// build returns the binary's path, or with an error the compiler's words. Test
// processes take turns, and all but the first find it up to date.
func build(name string, args []string) (string, error) {
	dir := filepath.Join(testenv.Root(), "bin", "test")
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return "", err
	}
	lock, err := os.Create(filepath.Join(dir, name+".lock"))
	if err != nil {
		return "", err
	}
	defer lock.Close()
	if err := syscall.Flock(int(lock.Fd()), syscall.LOCK_EX); err != nil {
		return "", err
	}
	path := filepath.Join(dir, name)
	command := exec.Command("go", append([]string{"build", "-o", path}, args...)...)
	command.Dir, command.Env = testenv.Root(), append(os.Environ(), "CGO_ENABLED=0") // as in a release
	if slices.Contains(args, "-race") {
		command.Env = append(command.Env, "CGO_ENABLED=1")
	}
	if output, err := command.CombinedOutput(); err != nil {
		return string(output), err
	}
	return path, nil
}
