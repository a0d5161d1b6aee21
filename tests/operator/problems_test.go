package operator

import (
	"fmt"
	"regexp"
	"strings"
	"testing"

	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/testkit/testenv"
	"github.com/cardd/cardd/tests/internal/rig"
)

// awaitProblem waits until the first problem says want, and does not tell the operator to wait.
func awaitProblem(t *testing.T, n *rig.Node, want string) (first api.Problem) {
	t.Helper()
	testenv.Eventually(t, func() error {
		status := n.Status()
		if len(status.Problems) == 0 || !strings.Contains(status.Warnings[0], want) || strings.Contains(status.Warnings[0], "wait ") {
			return fmt.Errorf("want %q first, have %q", want, status.Warnings)
		}
		first = status.Problems[0]
		return nil
	})
	return first
}

func advised(p api.Problem) []string {
	return strings.Fields(regexp.MustCompile("`cardd ([^`]+)`").FindStringSubmatch(p.Text)[1])
}

func TestAdviceWorksWhenFollowed(t *testing.T) {
	t.Parallel()
	c := rig.Start(t, 3, rig.M{"name": "db", "size": "1MiB"})
	a := c.Nodes[0]
	c.Nodes[1].Kill()
	c.Nodes[2].Kill()
	lost := awaitProblem(t, a, "start or reconnect b and c")
	if all := fmt.Sprint(lost); lost.Kind != "quorum" || !strings.Contains(all, "node b ") || strings.Contains(all, "node remove") {
		t.Errorf("the problem is %+v", lost)
	}
	a.Refuses("which a removal needs too", "node", "remove", "b")

	a.Stop()
	a.Cardd(append(advised(lost), "--yes")...)
	a.Start()
	for _, name := range []string{"b", "c"} {
		a.Cardd(advised(awaitProblem(t, a, "node "+name+" has failed; "))...)
	}
	testenv.Eventually(t, func() error {
		if status := a.Status(); len(status.Warnings) > 0 || status.Volumes[0].State != "online" {
			return fmt.Errorf("still warns: %q", status.Warnings)
		}
		return nil
	})
}
