// Package upgrade runs this build beside, and on the data of, the first release.
package upgrade

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"testing"

	"github.com/cardd/cardd/internal/testkit/testenv"
	"github.com/cardd/cardd/tests/internal/rig"
)

const releaseCommit = "f751552"

// release returns the first release's binary, which is built once and kept.
func release(t *testing.T) string {
	t.Helper()
	testenv.Need(t, "git", "tar")
	if exec.Command("git", "-C", testenv.Root(), "cat-file", "-e", releaseCommit+"^{commit}").Run() != nil {
		testenv.Lacks(t, "the history lacks the release "+releaseCommit+"; run `git fetch --unshallow`")
	}
	path, err := buildRelease()
	rig.Must(t, err)
	return path
}

var buildRelease = sync.OnceValues(func() (string, error) {
	path := filepath.Join(testenv.Root(), "bin", "test", "cardd-"+releaseCommit)
	if _, err := os.Stat(path); err == nil {
		return path, nil
	}
	source, err := os.MkdirTemp("", "cardd-release")
	if err != nil {
		return "", err
	}
	defer os.RemoveAll(source)
	archive, partial := filepath.Join(source, "source.tar"), fmt.Sprint(path, ".", os.Getpid())
	for _, argv := range [][]string{
		{"git", "-C", testenv.Root(), "archive", "-o", archive, releaseCommit},
		{"tar", "-xf", archive, "-C", source},
		{"go", "build", "-C", source, "-buildvcs=false", "-o", partial, "./cmd/cardd"},
	} {
		if output, err := exec.Command(argv[0], argv[1:]...).CombinedOutput(); err != nil {
			return "", fmt.Errorf("%v: %w: %s", argv, err, output)
		}
	}
	return path, os.Rename(partial, path)
})
