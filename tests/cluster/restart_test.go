package cluster

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/cardd/cardd/internal/tools/initiator"
	"github.com/cardd/cardd/tests/internal/rig"
)

func restart(n *rig.Node) {
	n.Stop()
	n.Start()
}

// The test's initiator never reconnects, so its load lives only if its session does.
func TestSessionsOutliveARestart(t *testing.T) {
	t.Parallel()
	for nodes, kind := range map[int]rig.PoolKind{1: rig.Directory, 2: rig.File, 3: rig.Directory} {
		t.Run(fmt.Sprint(nodes, " nodes"), func(t *testing.T) {
			t.Parallel()
			c := rig.New(t, nodes, pooled, rig.M{"name": "back", "size": "16MiB", "write": "back", "attach": "exclusive"}).On(kind).Start()
			a := c.Node("a")
			loads := []*load{startLoad(t, a.Login("db"), 0), startLoad(t, a.Login("back"), 0)}
			qemu := rig.OpenWithQEMU(t, a.URL("db"))
			for round, n := range append(c.Nodes, a) {
				rig.Must(t, qemu.Do(fmt.Sprintf("write -P %d 8M 1M", round+1)))
				restart(n)
				rig.Must(t, qemu.Do(fmt.Sprintf("read -P %d 8M 1M", round+1)))
				for _, l := range loads {
					l.progress()
				}
			}
			for _, l := range loads {
				l.stop()
			}
			if logins := a.Metric("cardd_iscsi_logins_total"); logins != 0 {
				t.Errorf("%v initiators had to log in again", logins)
			}
			expectDenied(t, c.Nodes[nodes-1], "back", "other")
		})
	}
}

func TestSessionsOutliveARestartThatMeetsMoves(t *testing.T) {
	t.Parallel()
	c := rig.Start(t, 3)
	a, b := c.Node("a"), c.Node("b")
	loads := map[string]*load{}
	for _, name := range []string{"v1", "v2", "v3", "v4"} {
		b.Cardd("volume", "create", name, "--size", "1MiB", "--write", "back")
		loads[name] = startLoad(t, a.Login(name), 0)
	}
	for range 3 {
		for name := range loads {
			b.Cardd("volume", "move", name, "b", "--pin")
		}
		var moves sync.WaitGroup
		ended := make(chan struct{}, len(loads))
		for name := range loads {
			moves.Go(func() {
				_, _ = b.Try("volume", "move", name, "a") // a may decline
				ended <- struct{}{}
			})
		}
		<-ended // the others are at any stage
		restart(a)
		moves.Wait()
		for _, l := range loads {
			l.progress()
		}
	}
	for _, l := range loads {
		l.stop()
	}
}

func TestSessionsEndWhenNoStartFollows(t *testing.T) {
	t.Parallel()
	n := rig.Start(t, 1, pooled).Nodes[0]
	session := n.Login("db")
	n.Stop()
	awaitEnd(t, session)
	n.Start()
	if _, err := os.Stat(filepath.Join(n.DataDir, "sessions.sock")); err == nil || strings.Contains(n.Log(), "resume") {
		t.Errorf("the start found something to resume, or left its socket: %v", err)
	}
}

func TestARestartChecksWhatChangedMeanwhile(t *testing.T) {
	t.Parallel()
	c := rig.Start(t, 3)
	a, b := c.Node("a"), c.Node("b")
	sessions := map[string]*initiator.Session{}
	for _, name := range []string{"closed", "reserved"} {
		b.Cardd("volume", "create", name, "--size", "1MiB")
		sessions[name] = a.Login(name)
	}
	rig.Must(t, status(t, sessions["reserved"], []byte{0x16, 5: 0}, nil, 0).Err())
	a.Stop()
	b.Cardd("volume", "set", "closed", "--allow", "iqn.2026-12.test:nobody")
	a.Start()
	awaitEnd(t, sessions["closed"])
	// Its RESERVE is gone. Either its session is too, or it is told.
	if result, err := sessions["reserved"].Do(t.Context(), testUnitReady, nil, 0); err == nil && (len(result.Sense) < 14 || result.Sense[12] != 0x29) {
		t.Errorf("the session that lost its RESERVE got %v", result.Err())
	}
}

func TestNoSessionOutlivesARollbackOrADeletion(t *testing.T) {
	t.Parallel()
	c := rig.Start(t, 3)
	a, b := c.Node("a"), c.Node("b")
	b.Cardd("volume", "create", "db", "--size", "1MiB")
	b.Cardd("snapshot", "create", "db", "monday")
	for _, command := range [][]string{{"volume", "rollback", "db", "monday", "--yes"}, {"volume", "delete", "db", "--yes"}} {
		session := a.Login("db")
		a.Stop()
		b.Cardd(command...)
		a.Start()
		if session.Ping(t.Context()) == nil {
			t.Fatalf("a session that rested during a %s goes on", command[1])
		}
	}
}

func TestAVolumeStaysAttachedWhileItsNodeRestarts(t *testing.T) {
	t.Parallel()
	c := rig.Start(t, 3)
	a, b := c.Node("a"), c.Node("b")
	b.Cardd("volume", "create", "db", "--size", "1MiB")
	l := startLoad(t, a.Login("db"), 0)
	over := make(chan struct{})
	var deleter sync.WaitGroup
	deleter.Go(func() {
		for {
			if _, err := b.Try("volume", "delete", "db", "--yes"); err == nil {
				t.Error("the volume was deleted")
				return
			}
			select {
			case <-over:
				return
			default:
			}
		}
	})
	defer deleter.Wait()
	defer close(over)
	for range 3 {
		restart(a)
		l.progress()
	}
	l.stop()
}
