package operator

import (
	"bytes"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/cardd/cardd/internal/testkit/s3test"
	"github.com/cardd/cardd/internal/testkit/testenv"
	"github.com/cardd/cardd/internal/tools/initiator"
	"github.com/cardd/cardd/tests/internal/rig"
)

// TestDrill runs the manual's commands as they stand, and reads the data back with QEMU's initiator.
func TestDrill(t *testing.T) {
	t.Parallel()
	testenv.Need(t, "qemu-img")
	_, drill, _ := strings.Cut(source(t, "docs/protecting-data.md"), "\n## Drill")
	steps := fenced.FindAllStringSubmatch(drill, -1)
	if len(steps) != 3 {
		t.Fatalf("the drill has %d steps", len(steps))
	}
	bin := t.TempDir()
	rig.Must(t, os.Symlink(rig.Binary(t), filepath.Join(bin, "cardd")))
	run := func(n *rig.Node, step int) string {
		return rig.Run(t, "env", "PATH="+bin+":"+os.Getenv("PATH"), "CARDD_CONFIG="+n.ConfigPath, "timeout", "120", "sh", "-ec", steps[step][2])
	}
	store := s3test.Start(t).Config(t)

	const secret = "a-long-secret"
	site := rig.New(t, 1, rig.M{"name": "db", "size": "32MiB", "iops": 90000, "chap": rig.M{"user": "vm", "secret_file": "secret"}})
	rig.Must(t, os.WriteFile(filepath.Join(site.Dir, "secret"), []byte(secret), 0o600))
	old := site.Set("backup", s3test.Section(store)).Start().Nodes[0]
	session, err := initiator.Dial(t.Context(), old.Portal, initiator.Options{Target: rig.Target("db"), CHAP: &initiator.Credentials{User: "vm", Secret: secret}})
	rig.Must(t, err)
	defer session.Close()
	want := append(rig.Random(1, 12*mib), make([]byte, 20*mib)...)
	rig.Write(t, session, want[:12*mib], 0)
	run(old, 0)
	old.Kill()
	rig.Must(t, os.RemoveAll(site.Pool))
	rig.Must(t, os.RemoveAll(old.DataDir))

	nodes := rig.New(t, 3).Set("backup", s3test.Section(store)).Start().Nodes
	testenv.Eventually(t, func() error { // until all three vote
		_, err := nodes[0].Try("doctor")
		return err
	})
	expectText(t, run(nodes[0], 1), "takes the credentials and the key", "db@drill", "LUN 0")
	readBack := func(n *rig.Node) {
		t.Helper()
		image := filepath.Join(t.TempDir(), "db.img")
		rig.Run(t, "qemu-img", "convert", "-f", "raw", "-O", "raw", strings.Replace(n.URL("db"), "//", "//vm%"+secret+"@", 1), image)
		if got, err := os.ReadFile(image); err != nil || !bytes.Equal(got, want) {
			t.Fatalf("node %s serves other data: %v", n.Name, err)
		}
	}
	readBack(nodes[1])
	if v := nodes[2].Volume("db"); v.IOPS != 90000 || v.CHAP == nil {
		t.Errorf("the restored volume is %+v", v)
	}
	run(nodes[2], 2)
	if _, left := s3test.Objects(t, store); left > mib {
		t.Errorf("the store still has %d bytes", left)
	}
	nodes[0].Cardd("cache", "drop")
	readBack(nodes[2])
}
