package cluster

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/cardd/cardd/internal/testkit/testenv"
	"github.com/cardd/cardd/tests/internal/rig"
)

func awaitDataDirWarning(t *testing.T, n *rig.Node, want bool) {
	t.Helper()
	testenv.Eventually(t, func() error {
		warnings := n.Status().Warnings
		if slices.ContainsFunc(warnings, func(w string) bool { return strings.Contains(w, "data_dir") }) != want {
			return fmt.Errorf("the warnings are %q", warnings)
		}
		return nil
	})
}

func TestALoneNodeServesOnAFullDataDirectory(t *testing.T) {
	t.Parallel()
	if err := exec.Command("unshare", "--map-root-user", "--mount", "true").Run(); err != nil {
		testenv.Lacks(t, "no mount namespace: "+err.Error())
	}
	c := rig.New(t, 1, rig.M{"name": "db", "backend": "pool/db.img", "size": "1MiB"})
	n := c.Nodes[0]
	rig.Must(t, os.Mkdir(n.DataDir, 0o700))
	// The holder keeps the mount, and lends it to the node and to the test.
	holder := rig.Spawn(t, filepath.Join(c.Dir, "mount.log"), "unshare", "--map-root-user", "--mount", "sh", "-c",
		`mount -t tmpfs -o size=16m state "$0" && echo mounted && exec sleep 600`, n.DataDir)
	testenv.Eventually(t, func() error {
		if !strings.Contains(holder.Log(), "mounted") {
			return fmt.Errorf("not mounted: %s", holder.Log())
		}
		return nil
	})
	n.DataDir = fmt.Sprintf("/proc/%d/root%s", holder.Pid(), n.DataDir)
	c.Start()
	scribe, filler := rig.NewScribe(t, "db", mib), filepath.Join(n.DataDir, "filler")
	scribe.Start(n)
	if os.WriteFile(filler, make([]byte, 16*mib), 0o600) == nil {
		t.Fatal("the directory is not full")
	}
	awaitDataDirWarning(t, n, true)
	for i := range 10 {
		n.Cardd("snapshot", "create", "db", fmt.Sprint("s", i))
	}
	scribe.Check(n)
	n.Kill()
	n.Start()
	scribe.Check(n)
	rig.Must(t, os.Remove(filler))
	awaitDataDirWarning(t, n, false)
}

func TestAnotherLeadsWhileTheLeadersDataDirectoryHangsOrFails(t *testing.T) {
	t.Parallel()
	testenv.Need(t, "strace")
	for _, fault := range []string{"delay_enter=300s", "error=EIO"} {
		t.Run(fault, func(t *testing.T) {
			t.Parallel()
			c := rig.Start(t, 3, rig.M{"name": "db", "backend": "pool/db.img", "size": "1MiB", "write": "back"})
			awaitVoters(t, c.Nodes[0], 3)
			leader := c.Node(c.Nodes[0].Status().Leader)
			other := c.Nodes[(slices.Index(c.Nodes, leader)+1)%3]
			leader.Cardd("volume", "move", "db", leader.Name, "--pin")
			scribe := rig.NewScribe(t, "db", mib)
			scribe.Start(leader)
			argv := []string{"strace", "-f", "-o", "/dev/null", "-p", fmt.Sprint(leader.Pid()), "-e", "trace=fsync,fdatasync", "-e", "inject=fsync,fdatasync:" + fault}
			for _, name := range []string{"raft.db", "raft.db.new", "probe"} {
				argv = append(argv, "-P", filepath.Join(leader.DataDir, "cluster", name))
			}
			tracer := rig.Spawn(t, filepath.Join(c.Dir, "strace.log"), argv...)
			testenv.Eventually(t, func() error {
				if !strings.Contains(tracer.Log(), "attached") {
					return fmt.Errorf("strace says %q", tracer.Log())
				}
				return nil
			})
			other.Cardd("volume", "create", "meanwhile", "--size", "1MiB")
			if now := other.Status().Leader; now == leader.Name {
				t.Fatalf("node %s still leads", now)
			}
			awaitDataDirWarning(t, leader, true)
			leader.Cardd("volume", "set", "meanwhile", "--iops", "100")
			scribe.Check(other)
			if strings.Contains(leader.Log(), "lease lapsed") {
				t.Error("the node lost its lease")
			}

			tracer.Kill()
			awaitDataDirWarning(t, leader, false)
			other.Stop() // the quorum now needs the mended node
			leader.Cardd("snapshot", "create", "db", "after")
		})
	}
}
