package cluster

import (
	"context"
	"encoding/binary"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/testkit/testenv"
	"github.com/cardd/cardd/internal/tools/initiator"
	"github.com/cardd/cardd/tests/internal/rig"
)

// dependentWrites writes 1 to each session in turn, then 2, and so on. It returns a wait for more rounds.
func dependentWrites(t *testing.T, sessions ...*initiator.Session) (progress func()) {
	ctx, cancel := context.WithCancel(context.Background())
	var writer sync.WaitGroup
	var rounds atomic.Uint64
	writer.Go(func() {
		for block := make([]byte, 512); ctx.Err() == nil; rounds.Add(1) {
			binary.BigEndian.PutUint64(block, rounds.Load()+1)
			for _, s := range sessions {
				err := s.Write(ctx, block, 0)
				for rig.Retryable(err) {
					err = s.Write(ctx, block, 0)
				}
				if err != nil && ctx.Err() == nil {
					t.Errorf("a dependent write failed: %v", err)
					return
				}
			}
		}
	})
	t.Cleanup(func() {
		cancel()
		writer.Wait()
	})
	return func() {
		t.Helper()
		want := rounds.Load() + 5
		testenv.Eventually(t, func() error {
			if rounds.Load() < want {
				return fmt.Errorf("the writer is stuck in round %d", rounds.Load())
			}
			return nil
		})
	}
}

// expectOneInstant takes the volumes in the order in which they are written.
func expectOneInstant(t *testing.T, n *rig.Node, snapshot string, volumes ...string) {
	t.Helper()
	var counts []uint64
	for i, volume := range volumes {
		counts = append(counts, binary.BigEndian.Uint64(exported(t, n, volume+"@"+snapshot)))
		if counts[i] == 0 || i > 0 && counts[i] > counts[i-1] || counts[i]+1 < counts[0] {
			t.Fatalf("snapshot %s has the rounds %v of %v", snapshot, counts, volumes)
		}
	}
}

func startGroup(t *testing.T, kind rig.PoolKind) *rig.Cluster {
	c := rig.New(t, 3, rig.M{"name": "x", "size": "1MiB"}, rig.M{"name": "y", "size": "1MiB", "write": "back"}, rig.M{"name": "z", "size": "1MiB"}).On(kind).Start()
	for i, volume := range []string{"x", "y", "z"} {
		c.Nodes[0].Cardd("volume", "move", volume, c.Nodes[i].Name, "--pin")
	}
	return c
}

func TestAGroupIsOneInstant(t *testing.T) {
	rig.OnPools(t, func(t *testing.T, kind rig.PoolKind) {
		c := startGroup(t, kind)
		a, b := c.Nodes[0], c.Nodes[1]
		progress := dependentWrites(t, b.Login("x"), c.Nodes[2].Login("y"), a.Login("z"))
		for round := range 2 {
			progress()
			var groups sync.WaitGroup
			for i, volumes := range []string{"x,y,z", "z,y,x", "z,x"} {
				groups.Go(func() {
					if _, err := c.Nodes[i].Try("snapshot", "create", volumes, fmt.Sprint("s", round, "-", i)); err != nil {
						t.Error(err)
					}
				})
			}
			groups.Wait()
			expectOneInstant(t, a, fmt.Sprint("s", round, "-", 0), "x", "y", "z")
			expectOneInstant(t, a, fmt.Sprint("s", round, "-", 1), "x", "y", "z")
			expectOneInstant(t, a, fmt.Sprint("s", round, "-", 2), "x", "z")
		}
		if again := answerOf[[]api.ListedSnapshot](t, b, "snapshot", "create", "y,x@s0-0"); len(again) != 2 || again[0].Volume != "y" {
			t.Errorf("a repetition gave %+v", again)
		}
		a.Refuses("not of one instant", "snapshot", "create", "x,y", "s0-2")
		a.Refuses("named twice", "snapshot", "create", "x,x", "bad")
		a.Refuses("is empty", "snapshot", "create", "x,", "bad")
		a.Refuses("no volume", "snapshot", "create", "x,w", "bad")
		if names := snapshotNames(t, a); len(names) != 16 {
			t.Errorf("the snapshots are %v", names)
		}
		progress()
	}, rig.NBD)
}

// The simulation has a fault at each step. This has them in a stream of groups.
func TestAGroupSurvivesItsNodes(t *testing.T) {
	t.Parallel()
	for name, signal := range map[string]syscall.Signal{"dead": syscall.SIGKILL, "hung": syscall.SIGSTOP} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := startGroup(t, rig.Directory)
			a, b, victim := c.Nodes[0], c.Nodes[1], c.Nodes[2]
			progress := dependentWrites(t, b.Login("x"), a.Login("y"))
			progress()
			var groups sync.WaitGroup
			var taken atomic.Int32
			// The victim coordinates the one stream, and owns a volume of the other.
			for coordinator, volumes := range map[*rig.Node]string{victim: "x,y", a: "x,y,z"} {
				groups.Go(func() {
					for i := 0; taken.Add(1) < 12; i++ {
						if _, err := coordinator.Try("snapshot", "create", volumes, fmt.Sprint(coordinator.Name, i)); err != nil {
							return
						}
					}
				})
			}
			testenv.Eventually(t, func() error {
				if taken.Load() < 5 {
					return fmt.Errorf("%d groups were begun", taken.Load())
				}
				return nil
			})
			victim.Signal(signal)
			taken.Store(12)
			progress()
			progress()
			victim.Kill()
			groups.Wait()
			a.Cardd("snapshot", "create", "x,y", "after")
			members := map[string]int{}
			for _, full := range snapshotNames(t, a) {
				_, snapshot, _ := strings.Cut(full, "@")
				members[snapshot]++
			}
			for snapshot, count := range members {
				if whole := snapshot[0] == 'a' && snapshot != "after"; count != 2 && !whole || count != 3 && whole {
					t.Errorf("%d volumes have snapshot %s", count, snapshot)
				}
				expectOneInstant(t, a, snapshot, "x", "y")
			}
		})
	}
}
