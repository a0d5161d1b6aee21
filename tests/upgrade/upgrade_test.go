package upgrade

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/cardd/cardd/internal/testkit/testenv"
	"github.com/cardd/cardd/internal/tools/initiator"
	"github.com/cardd/cardd/tests/internal/rig"
)

const (
	mib      = 1 << 20
	switched = "has switched formats"
)

func released(t *testing.T, nodes int, volumes ...rig.M) *rig.Cluster {
	c := rig.New(t, nodes, volumes...)
	for _, n := range c.Nodes {
		n.Binary = release(t)
	}
	return c.Start()
}

func restartAs(c *rig.Cluster, n *rig.Node, binary string) {
	n.Stop()
	n.Binary = binary
	c.Start()
}

func expectRefusal(t *testing.T, n *rig.Node) {
	t.Helper()
	n.Stop()
	n.Binary = release(t)
	before := len(n.Log())
	n.Launch()
	if code := n.ExitCode(); code < 1 || !strings.Contains(n.Log()[before:], "written by a newer cardd") {
		t.Fatalf("the release ended with status %d: %s", code, n.Log()[before:])
	}
}

func TestTheReleasesDataOpensWhole(t *testing.T) {
	t.Parallel()
	path, picture := rig.Image(t, 1, 2*mib)
	c := released(t, 1,
		rig.M{"name": "db", "backend": "pool/db.img", "size": "2MiB", "write": "back"},
		rig.M{"name": "image", "backend": path, "read_only": true})
	n, want := c.Nodes[0], map[string][]byte{"image": picture}
	change := func(volume string, before []byte, seed uint64) {
		want[volume] = slices.Concat(before[:512], rig.Random(seed, 100<<10), before[512+100<<10:])
		s := n.Login(volume)
		rig.Write(t, s, want[volume][512:][:100<<10], 512)
		rig.Must(t, s.Close())
	}
	change("db", make([]byte, 2*mib), 2)
	atSnapshot := want["db"]
	n.Cardd("snapshot", "create", "db", "first")
	change("db", atSnapshot, 3)
	n.Cardd("volume", "create", "branch", "--from", "db@first")
	change("branch", atSnapshot, 4)
	n.Cardd("volume", "create", "vm", "--from", "image")
	change("vm", picture, 5)
	n.Cardd("volume", "create", "guarded", "--size", "2MiB")
	change("guarded", make([]byte, 2*mib), 6)
	chap, secretFile := &initiator.Credentials{User: "host", Secret: "sixteen-letters!"}, filepath.Join(c.Dir, "secret")
	rig.Must(t, os.WriteFile(secretFile, []byte(chap.Secret), 0o600))
	n.Cardd("volume", "set", "guarded", "--chap-user", chap.User, "--chap-secret-file", secretFile)
	id := n.Volume("db").ID

	check := func() {
		t.Helper()
		for volume, data := range want {
			options := initiator.Options{Target: rig.Target(volume)}
			if volume == "guarded" {
				if _, err := initiator.Dial(t.Context(), n.Portal, options); err == nil {
					t.Fatal("a login without CHAP was taken")
				}
				options.CHAP = chap
			}
			s, err := initiator.Dial(t.Context(), n.Portal, options)
			rig.Must(t, err)
			rig.Expect(t, s, data, 0)
			rig.Must(t, s.Close())
		}
		if db := n.Volume("db"); db.ID != id || db.WriteBack == nil || db.WriteBack.Unknown {
			t.Fatalf("%+v", db)
		}
	}
	restartAs(c, n, c.Binary)
	n.Cardd("volume", "create", "restored", "--from", "db@first")
	want["restored"] = atSnapshot
	check()
	n.Cardd("snapshot", "create", "db", "second")
	change("db", want["db"], 7)

	expectRefusal(t, n)
	n.Binary = c.Binary
	n.Start()
	check()
}

func TestARollingUpgradeUnderWrites(t *testing.T) {
	t.Parallel()
	c := released(t, 3,
		rig.M{"name": "through", "backend": "pool/through.img", "size": "1MiB"},
		rig.M{"name": "back", "backend": "pool/back.img", "size": "1MiB", "write": "back", "flush": "peers"})
	hasSwitched := func() bool {
		return slices.ContainsFunc(c.Nodes, func(n *rig.Node) bool { return strings.Contains(n.Log(), switched) })
	}
	through, back := rig.NewScribe(t, "through", mib), rig.NewScribe(t, "back", mib)
	// Node a goes back to the release once, as an operator may before the last is upgraded.
	for i, step := range []struct{ node, via, binary string }{
		{"a", "b", c.Binary}, {"b", "a", c.Binary}, {"a", "c", release(t)}, {"a", "b", c.Binary}, {"c", "a", c.Binary},
	} {
		if hasSwitched() {
			t.Fatalf("the formats switched before node %s was upgraded", step.node)
		}
		n, via := c.Node(step.node), c.Node(step.via)
		for _, volume := range []string{"through", "back"} {
			n.Cardd("volume", "move", volume, n.Name)
		}
		n.Cardd("snapshot", "create", "through", fmt.Sprint("s", i)) // whoever makes a layer, the release must open it
		through.Start(via)
		back.Start(via)
		restartAs(c, n, step.binary)
		journaled := func() (bytes float64) {
			for _, n := range c.Nodes {
				bytes += n.Metric("cardd_journal_written_bytes_total")
			}
			return bytes
		}
		before := journaled()
		testenv.Eventually(t, func() error {
			if journaled() == before {
				return fmt.Errorf("write-back has not resumed: %+v", via.Volume("back").WriteBack)
			}
			return nil
		})
		through.Check(n)
		back.Check(n)
	}
	testenv.Eventually(t, func() error {
		if warnings := c.Nodes[0].Status().Warnings; !hasSwitched() || len(warnings) > 0 {
			return fmt.Errorf("the formats have not switched, or there are warnings: %v", warnings)
		}
		return nil
	})
	c.Nodes[1].Cardd("snapshot", "create", "back", "upgraded")

	a := c.Nodes[0]
	expectRefusal(t, a)
	rig.Must(t, os.RemoveAll(a.DataDir))
	a.Launch()
	testenv.Eventually(t, func() error {
		if !strings.Contains(a.Log(), "different peer protocol versions") || !strings.Contains(c.Nodes[1].Log(), "upgrade the one with the older") {
			return errors.New("the release's attempt to join is not refused on both sides")
		}
		return nil
	})
	through.Check(c.Nodes[1])
	back.Check(c.Nodes[2])
}

// An upgraded holder keeps the journal of an owner that still runs the release in a file.
func TestAnUpgradedNodeReplaysTheReleasesJournal(t *testing.T) {
	t.Parallel()
	image, _ := rig.Image(t, 1, mib)
	disk := rig.SharedDisk(t, image, rig.Fast)
	c := released(t, 3, rig.M{"name": "db", "backend": disk.URL, "write": "back", "flush": "peers"})
	a, b := c.Nodes[0], c.Nodes[1]
	restartAs(c, b, c.Binary)
	a.Cardd("volume", "move", "db", "a")
	s, data := a.Login("db"), rig.Random(2, 64<<10)
	testenv.Eventually(t, func() error {
		rig.Write(t, s, data[:512], 0)
		if w := a.Volume("db").WriteBack; w.Tolerance < 1 || w.DirtyBytes == 0 {
			return fmt.Errorf("the journal is %+v", w)
		}
		return nil
	})
	disk.Signal(syscall.SIGSTOP)
	rig.Write(t, s, data, 4096)
	for _, n := range c.Nodes[:2] {
		n.Kill()
		n.Binary = c.Binary
	}
	c.Nodes[2].Kill() // which leaves only b's file
	disk.Kill()
	disk.Start(t)
	c.Start()
	rig.Expect(t, a.Login("db"), data, 4096)
}
