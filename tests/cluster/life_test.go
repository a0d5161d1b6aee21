package cluster

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/cardd/cardd/internal/testkit/testenv"
	"github.com/cardd/cardd/tests/internal/rig"
)

func awaitVoters(t *testing.T, n *rig.Node, want int) {
	t.Helper()
	testenv.Eventually(t, func() error {
		voters := 0
		for _, member := range n.Status().Members {
			if member.Voter {
				voters++
			}
		}
		if voters != want {
			return fmt.Errorf("%d voters, want %d", voters, want)
		}
		return nil
	})
}

func TestGrowDrainAndRemove(t *testing.T) {
	rig.OnPools(t, func(t *testing.T, kind rig.PoolKind) {
		c := rig.New(t, 1, pooled).On(kind).Start()
		a, data := c.Nodes[0], rig.Random(1, mib)
		rig.Write(t, a.Login("db"), data, mib)
		a.Stop()
		b := c.Add()
		c.Add()
		c.Add()
		c.Join(3)
		c.Start()
		s := b.Login("db")
		rig.Expect(t, s, data, mib)

		a.Cardd("volume", "move", "db", "a", "--pin")
		writer := startLoad(t, s, 0)
		b.Refuses("stop", "node", "remove", "a")
		b.Cardd("node", "drain", "a")
		awaitOwner(t, b, "db", "b", "c", "d")
		a.Stop()
		testenv.Eventually(t, func() error {
			_, err := b.Try("node", "remove", "a")
			return err
		})
		writer.progress()
		testenv.Eventually(t, func() error {
			if members := b.Status().Members; len(members) != 3 {
				return fmt.Errorf("members: %+v", members)
			}
			return nil
		})
	}, rig.NBD)
}

func TestRollingRestartUnderLoad(t *testing.T) {
	rig.OnPools(t, func(t *testing.T, kind rig.PoolKind) {
		c := rig.New(t, 3, pooled).On(kind).Start()
		for i, n := range c.Nodes {
			awaitVoters(t, n, 3)
			n.Cardd("volume", "move", "db", n.Name)
			writer := startLoad(t, c.Nodes[(i+1)%3].Login("db"), 0)
			writer.progress()
			n.Stop()
			writer.progress()
			n.Start()
			writer.progress()
			writer.stop()
		}
	}, rig.File)
}

func TestVoterThatLostItsDataDirectory(t *testing.T) {
	t.Parallel()
	c := rig.Start(t, 3, db)
	a, b, data := c.Nodes[0], c.Nodes[1], rig.Random(1, mib)
	rig.Write(t, c.Nodes[2].Login("db"), data, 0)
	a.Kill()
	rig.Must(t, os.RemoveAll(a.DataDir))
	c.Start()
	awaitVoters(t, a, 3)
	b.Stop() // the quorum now needs the new voter
	a.Cardd("snapshot", "create", "db", "after")
	rig.Expect(t, a.Login("db"), data, 0)
}

func TestLostQuorum(t *testing.T) {
	t.Parallel()
	path, picture := rig.Image(t, 2, 4*mib)
	c := rig.Start(t, 3, db, image(path))
	a, data := c.Nodes[0], rig.Random(1, mib)
	reader, writer := a.Login("image"), a.Login("db")
	rig.Write(t, writer, data, 0)
	c.Nodes[1].Kill()
	c.Nodes[2].Kill()

	<-writer.Done() // closed, so that the initiator changes path
	rig.Expect(t, reader, picture, 0)
	if output, _ := a.Try("status"); !strings.Contains(output, "no quorum") {
		t.Errorf("status does not say that the quorum is lost:\n%s", output)
	}
	a.Stop()
	a.Launch()
	rig.Expect(t, a.Login("image"), picture, 0)
	a.Stop()

	a.Cardd("node", "recover", "--yes")
	a.Start()
	rig.Expect(t, a.Login("db"), data, 0)
	for _, n := range c.Nodes[1:] {
		rig.Must(t, os.RemoveAll(n.DataDir))
	}
	c.Start()
	rig.Expect(t, c.Nodes[2].Login("db"), data, 0)
}

func TestKeyRotationUnderLoad(t *testing.T) {
	t.Parallel()
	c := rig.Start(t, 3, db)
	c.Nodes[0].Cardd("volume", "move", "db", "a", "--pin")
	writer := startLoad(t, c.Nodes[1].Login("db"), 0)
	old, err := os.ReadFile(c.Dir + "/cluster.key")
	rig.Must(t, err)
	rig.Must(t, os.WriteFile(c.Dir+"/new.key", []byte(rig.Run(t, c.Binary, "keygen")), 0o600))
	c.Nodes[0].Cardd("key", "rotate", c.Dir+"/new.key")
	writer.progress()
	c.Nodes[2].Stop()
	c.Start()
	writer.progress()
	if now, _ := os.ReadFile(c.Dir + "/cluster.key"); string(now) == string(old) {
		t.Error("the key file still has the old key")
	}
}

func TestReloadAppliesTheConfig(t *testing.T) {
	t.Parallel()
	c := rig.Start(t, 1, db)
	n := c.Nodes[0]
	n.Config["volumes"] = []rig.M{
		{"name": "db", "backend": "pool/db.img", "size": "32MiB", "iops": 500},
		{"name": "added", "backend": "pool/added.img", "size": "1MiB"},
	}
	n.Reload()
	testenv.Eventually(t, func() error {
		if v := n.Volume("db"); v.IOPS != 500 || v.Size != 32*mib || n.Volume("added").State != "online" {
			return errors.New("the config is not applied")
		}
		return nil
	})

	n.Config["volumes"] = []rig.M{{"name": "db", "backend": "pool/another.img", "size": "1MiB"}}
	n.Reload()
	awaitLog(t, n, "cannot change")
	if _, err := os.Stat(c.Pool + "/another.img"); err == nil || n.Volume("db").Size != 32*mib || n.Volume("added").State != "online" {
		t.Error("a refused config changed something")
	}
}

func TestPortInUseChangesNothing(t *testing.T) {
	t.Parallel()
	second := rig.New(t, 1, db).Nodes[0]
	second.Portal = rig.Start(t, 1).Nodes[0].Portal
	second.Launch()
	code := second.ExitCode()
	if _, err := os.Stat(second.DataDir); code != 2 || err == nil || !strings.Contains(second.Log(), "a.yaml:") {
		t.Errorf("exit status %d, data directory made: %v, with: %s", code, err == nil, second.Log())
	}
}
