package upgrade

import (
	"fmt"
	"strings"
	"testing"

	"github.com/cardd/cardd/internal/testkit/testenv"
	"github.com/cardd/cardd/tests/internal/rig"
)

func TestUpgradedNodesShareEventsBesideTheRelease(t *testing.T) {
	t.Parallel()
	c := released(t, 3, rig.M{"name": "db", "backend": "pool/db.img", "size": "1MiB"})
	for _, n := range c.Nodes[1:] {
		restartAs(c, n, c.Binary)
	}
	c.Nodes[1].Cardd("volume", "move", "db", "b")
	c.Nodes[1].Cardd("volume", "move", "db", "a")
	testenv.Eventually(t, func() error {
		if events := c.Nodes[2].Cardd("events"); !strings.Contains(events, `move {"node":"a"}`) || !strings.Contains(events, "moved from node b to node a") {
			return fmt.Errorf("the events are:\n%s", events)
		}
		return nil
	})
	if warnings := c.Nodes[0].Status().Warnings; len(warnings) > 0 {
		t.Errorf("the release warns: %q", warnings)
	}
}
