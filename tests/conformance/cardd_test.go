package conformance

import (
	"testing"

	"github.com/cardd/cardd/tests/internal/rig"
)

var volume = rig.M{"name": "db", "size": "256MiB"}

func TestOneNode(t *testing.T) {
	t.Parallel()
	a := rig.Start(t, 1, volume).Nodes[0]
	if s := Run(t, a.URL("db")); s.Passed < 195 {
		t.Errorf("%v; want at least 195 to pass", s)
	}
}

// The owner is pinned to the second path, so that the tests of one path cross between nodes too.
// The pool is on a device here, and a directory above.
func TestTwoNodesAreOneDisk(t *testing.T) {
	t.Parallel()
	c := rig.New(t, 2, volume).On(rig.File).Start()
	a, b := c.Node("a"), c.Node("b")
	b.Cardd("volume", "move", "db", "b", "--pin")
	if s := Run(t, a.URL("db"), b.URL("db")); s.Passed < 199 {
		t.Errorf("%v; want at least 199 to pass", s)
	}
}
