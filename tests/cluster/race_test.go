package cluster

import (
	"testing"

	"github.com/cardd/cardd/internal/testkit/testenv"
	"github.com/cardd/cardd/tests/internal/rig"
)

// The rig fails a test whose process has logged a race. One volume is a file, and the other lies in a pool on a device.
func TestWholeNodesUnderTheRaceDetector(t *testing.T) {
	t.Parallel()
	testenv.Need(t, "gcc")
	c := rig.New(t, 3,
		rig.M{"name": "through", "backend": "pool/through.img", "size": "1MiB"},
		rig.M{"name": "back", "size": "1MiB", "write": "back"}).On(rig.File)
	for _, n := range c.Nodes {
		n.Binary, n.Prefix = rig.Binary(t, "-race"), []string{"env", "GORACE=halt_on_error=1"}
		n.Config["cache"] = rig.M{"memory": "4MiB", "disk": rig.M{"path": n.DataDir + ".cache", "size": "16MiB"}}
	}
	c.Start()
	a, b, gateway := c.Nodes[0], c.Nodes[1], c.Nodes[2]
	scribes := map[string]*rig.Scribe{"through": rig.NewScribe(t, "through", mib), "back": rig.NewScribe(t, "back", mib)}
	for volume, scribe := range scribes {
		scribe.Start(gateway)
		b.Cardd("volume", "move", volume, "b")
		b.Cardd("snapshot", "create", volume, "s")
		b.Cardd("volume", "move", volume, "a", "--pin")
	}
	a.Kill()
	for volume, scribe := range scribes {
		awaitOwner(t, b, volume, "b", "c")
		b.Cardd("snapshot", "delete", volume, "s", "--yes")
		scribe.Check(b)
	}
	c.Start()
	for _, scribe := range scribes {
		scribe.Check(a)
	}
	a.Stop()
}
