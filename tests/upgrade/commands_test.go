package upgrade

import (
	"strings"
	"testing"
)

func TestNewCommandsAgainstTheRelease(t *testing.T) {
	t.Parallel()
	c := released(t, 1)
	n := c.Nodes[0]
	n.Cardd("volume", "create", "db", "--size", "1MiB")
	n.Cardd("snapshot", "create", "db", "monday")
	n.Binary = c.Binary
	for line, want := range map[string]string{
		"volume delete db --keep-snapshots --yes": "upgrade the node",
		"volume rollback db monday --yes":         "upgrade the node",
		"volume rename db shop":                   "upgrade the node",
		"snapshot create db,wal both":             "upgrade the node",
		"volume create vm --from db --no-chap":    "unknown field",
	} {
		n.Refuses(want, strings.Fields(line)...)
	}
	for _, line := range []string{"snapshot list", "snapshot list db"} {
		if got := n.Cardd(strings.Fields(line)...); !strings.Contains(got, "db@monday") {
			t.Errorf("%s: %s", line, got)
		}
	}
}
