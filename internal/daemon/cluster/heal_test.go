package cluster

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/hashicorp/raft"

	"github.com/cardd/cardd/internal/core/catalog"
)

func rewrite(pattern string, change func([]byte) []byte) func(dir string) error {
	return func(dir string) error {
		paths, _ := filepath.Glob(filepath.Join(dir, pattern))
		if len(paths) != 1 {
			return fmt.Errorf("%s matches %v", pattern, paths)
		}
		data, err := os.ReadFile(paths[0])
		changed := change(bytes.Clone(data))
		if bytes.Equal(changed, data) {
			return fmt.Errorf("%s is as it was", paths[0])
		}
		return errors.Join(err, os.WriteFile(paths[0], changed, 0o600))
	}
}

func replace(pattern, old, with string) func(string) error {
	return rewrite(pattern, func(data []byte) []byte { return bytes.ReplaceAll(data, []byte(old), []byte(with)) })
}

var damages = map[string]func(dir string) error{
	"a bit of an entry": replace(dbFile, `"parent"`, `"parenu"`),
	"broken JSON":       replace(dbFile, `"parent"`, `#parent"`),
	"a lost vote":       replace(dbFile, "CurrentTerm", "CurrentTesm"),
	"cut short":         rewrite(dbFile, func(data []byte) []byte { return data[:9000] }),
	"emptied":           rewrite(dbFile, func([]byte) []byte { return nil }),
	"missing":           func(dir string) error { return os.Remove(filepath.Join(dir, dbFile)) },
	"snapshot data":     replace("snapshots/*/state.bin", "counter", "coufter"),
	"snapshot voters":   replace("snapshots/*/meta.json", `"Suffrage":0`, `"Suffrage":1`),
	"snapshot missing":  func(dir string) error { return os.RemoveAll(filepath.Join(dir, snapshotsDir)) },
}

// fill leaves a snapshot with the counter at 1, and a log that raises it and adds a layer.
func fill(t *testing.T, n *testNode) {
	must(t, n.Update(patient(t), increment))
	until(t, "a snapshot is taken", func() bool { return n.raft.AppliedIndex() == n.raft.LastIndex() && n.raft.Snapshot().Error() == nil })
	before := n.raft.LastIndex()
	must(t, n.Update(patient(t), func(tx *catalog.Tx) error {
		tx.PutLayer(catalog.Layer{ID: "top", Parent: "base"})
		return increment(tx)
	}))
	until(t, "the log has the layer", func() bool {
		var entry raft.Log
		for index := before; n.store.db.GetLog(index, &entry) == nil; index++ {
			if bytes.Contains(entry.Data, []byte("parent")) {
				return true
			}
		}
		return false
	})
}

func wantFilled(t *testing.T, n *testNode) {
	t.Helper()
	aside, _ := filepath.Glob(n.store.path("damaged-*"))
	if wantCounter(t, 2, n); n.State().Layers["top"].Parent != "base" || len(aside) != 1 {
		t.Fatalf("layers %v, put aside %v", n.State().Layers, aside)
	}
}

func TestALoneNodeHealsFromWhatIsWhole(t *testing.T) {
	t.Parallel()
	for name, damage := range damages {
		for _, clean := range []bool{true, false} {
			t.Run(fmt.Sprint(name, ", clean stop ", clean), func(t *testing.T) {
				config := Config{Name: "a", DataDir: t.TempDir(), Tick: testTick}
				n := start(t, config)
				settled(t, n)
				fill(t, n)
				must(t, n.Close())
				if !clean {
					must(t, os.Remove(n.store.path(finalFile)))
				}
				must(t, damage(n.store.dir))
				// With neither a whole log nor a clean stop, nothing shows that the mirror is current.
				if !clean && !strings.HasPrefix(name, "snapshot") {
					if _, err := Start(config); err == nil || !strings.Contains(err.Error(), "cardd node recover") {
						t.Fatal(err)
					}
					must(t, Recover(config.DataDir, config.Name))
				}
				n = start(t, config)
				settled(t, n)
				wantFilled(t, n)
				must(t, n.Close())
				wantFilled(t, start(t, config))
			})
		}
	}
}

func TestAMemberHealsFromItsPeers(t *testing.T) {
	t.Parallel()
	for _, name := range []string{"a bit of an entry", "cut short", "snapshot voters"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			nodes := form(t, 3)
			old, config := nodes[0], nodes[0].again()
			fill(t, old)
			must(t, old.Close())
			must(t, errors.Join(damages[name](old.store.dir), os.Remove(old.store.path(mirrorFile))))
			config.Expect = 1
			nodes[0] = start(t, config)
			nodes[0].logged(t, "damaged")
			settled(t, nodes...)
			wantFilled(t, nodes[0])
			until(t, "it votes as another server", func() bool {
				return len(nodes[1].voters()) == 3 && nodes[1].server(raft.ServerID(old.store.instance)).ID == ""
			})
		})
	}
}

func TestDamageWhileRunningIsMendedFromMemory(t *testing.T) {
	t.Parallel()
	config := Config{Name: "a", DataDir: t.TempDir(), Tick: testTick}
	n := start(t, config)
	settled(t, n)
	fill(t, n)
	spoiled := n.store.snapshots.latest.Load()
	must(t, errors.Join(damages["snapshot data"](n.store.dir), os.Truncate(n.store.path(dbFile), 4096)))
	must(t, n.Update(patient(t), increment))
	must(t, n.probeOnce(true))
	until(t, "another snapshot is taken", func() bool { return n.store.snapshots.latest.Load() != spoiled })
	must(t, n.Close())
	n = start(t, config)
	if wantCounter(t, 3, n); n.logs.FilterMessageSnippet("damaged").Len() > 0 {
		t.Fatal("the damage stayed")
	}
}

func TestAHaltedNodeHoldsNoLease(t *testing.T) {
	t.Parallel()
	leader, rest := leaderFirst(t, form(t, 3))
	leader.replica.apply([]byte("C\x01{broken"))
	until(t, "the others lead, and count it gone", func() bool {
		return !leader.LeaseHeld() && rest[0].Leader() != leader.config.Name && !rest[0].State().Nodes[leader.config.Name].Live
	})
	if !errors.Is(leader.Problem(), catalog.ErrDamaged) || !errors.Is(errors.Join(leader.Faults()...), catalog.ErrDamaged) {
		t.Fatal(leader.Problem(), leader.Faults())
	}
}

func TestALeaderWithAHungDiskGivesWayAndKeepsItsLease(t *testing.T) {
	t.Parallel()
	nodes := form(t, 3)
	leader, rest := leaderFirst(t, nodes)
	pipe := leader.store.path(probeFile) // opening it waits for a reader
	until(t, "the probe is a pipe", func() bool { return syscall.Mkfifo(pipe, 0o600) == nil })
	until(t, "another leads", func() bool {
		return len(leader.Faults()) == 1 && leader.Leader() != "" && leader.Leader() != leader.config.Name
	})
	settled(t, nodes...)
	must(t, leader.Update(patient(t), increment))
	wantCounter(t, 1, rest...)
	reader, err := os.OpenFile(pipe, os.O_RDONLY|syscall.O_NONBLOCK, 0)
	must(t, errors.Join(err, reader.Close()))
	until(t, "the fault ends", func() bool { return len(leader.Faults()) == 0 })
}

func TestALargeCatalogIsCompactedAndRecovered(t *testing.T) {
	t.Parallel()
	config := Config{Name: "a", DataDir: t.TempDir(), Tick: testTick, logLimit: 2 << 20}
	n := start(t, config)
	const changes, each = 5, 9 // more than one change can hold
	for change := range changes {
		must(t, n.Update(patient(t), func(tx *catalog.Tx) error {
			for i := range each {
				tx.PutVolume(catalog.Volume{Name: fmt.Sprint(change, "-", i), Origin: strings.Repeat("x", 100<<10)})
			}
			return nil
		}))
	}
	until(t, "the log is compacted", func() bool { _, _, size := n.store.db.Extent(); return size < 3<<20 })
	must(t, n.Close())
	must(t, Recover(config.DataDir, config.Name))
	n = start(t, config)
	settled(t, n)
	for name, volume := range n.State().Volumes {
		if volume.Term < lostTerms || len(n.State().Volumes) != changes*each {
			t.Fatalf("volume %s has term %d", name, volume.Term)
		}
	}
}
