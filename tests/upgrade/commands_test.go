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
		"volume set db --label team=shop":         "unknown field",
		"access create ci --role viewer":          "upgrade the node",
		"node drain a":                            "no other node",
	} {
		n.Refuses(want, strings.Fields(line)...)
	}
	for _, line := range []string{"snapshot list", "snapshot list db"} {
		if got := n.Cardd(strings.Fields(line)...); !strings.Contains(got, "db@monday") {
			t.Errorf("%s: %s", line, got)
		}
	}
	// The release knows no filter, and no codes.
	for _, thing := range []string{"volume", "snapshot"} {
		if got := n.Cardd(thing, "list", "--label", "team=shop", "--json"); strings.TrimSpace(got) != "[]" {
			t.Errorf("%s list has matched %s", thing, got)
		}
	}
	if got, _ := n.Try("volume", "show", "none", "--json"); !strings.Contains(got, `"code":"not_found"`) {
		t.Errorf("a failure has printed %q", got)
	}
}

func TestTeamsWaitForTheLastUpgrade(t *testing.T) {
	t.Parallel()
	c := released(t, 2)
	n := c.Nodes[0]
	restartAs(c, n, c.Binary)
	n.Cardd("volume", "create", "db", "--size", "1MiB")
	for _, line := range []string{
		"volume set db --label team=shop", "volume set db --attach exclusive", "volume create vm --from db --label team=shop",
		"access create ci --role viewer", "quota set team=shop --volumes 1", "pool limit 2",
	} {
		if got, _ := n.Try(strings.Fields(line + " --json")...); !strings.Contains(got, `"code":"upgrade_needed"`) {
			t.Errorf("%s: %s", line, got)
		}
	}
}
