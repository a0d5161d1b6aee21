package cluster

import (
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"
	"testing"

	"github.com/cardd/cardd/internal/testkit/testenv"
	"github.com/cardd/cardd/internal/tools/initiator"
	"github.com/cardd/cardd/tests/internal/rig"
)

// awaitSessions waits until the volume has one session at each of the nodes.
func awaitSessions(t *testing.T, n *rig.Node, volume string, want ...string) {
	t.Helper()
	testenv.Eventually(t, func() error {
		var got []string
		for _, session := range n.Volume(volume).Sessions {
			got = append(got, session.Node)
		}
		if !slices.Equal(got, want) {
			return fmt.Errorf("%s has sessions at %v, want %v", volume, got, want)
		}
		return nil
	})
}

func TestADrainMovesQEMUAwayAndBack(t *testing.T) {
	t.Parallel()
	c := rig.Start(t, 3, exclusive)
	a, b := c.Node("a"), c.Node("b")
	qemu := rig.OpenWithQEMU(t, a.URL("db"))
	rig.Must(t, qemu.Do("write -P 1 0 1M"))
	awaitOwner(t, b, "db", "a")
	busy, failed := make(chan struct{}), make(chan error)
	go func() {
		for i := 0; ; i++ {
			err := qemu.Do(fmt.Sprintf("aio_write -P %d 2M 1M", i%256), "aio_write 3M 4k", "aio_flush", fmt.Sprintf("read -P %d 2M 1M", i%256))
			select {
			case <-busy:
			default:
				if err == nil {
					continue
				}
			}
			failed <- err
			return
		}
	}()
	b.Cardd("node", "drain", "a")
	a.Stop()
	close(busy)
	rig.Must(t, <-failed)
	rig.Must(t, qemu.Do("read -P 1 0 1M"))
	awaitSessions(t, b, "db", b.Volume("db").Owner)
	expectDenied(t, b, "db", "other")

	a.Start()
	b.Cardd("node", "drain", "a", "--undo")
	awaitSessions(t, b, "db", "a")
	rig.Must(t, qemu.Do("read -P 1 0 1M"))
	qemu.Close()
	loginAs(t, b, "db", "other")
}

func TestADrainListsThoseThatStay(t *testing.T) {
	t.Parallel()
	c := rig.Start(t, 2, pooled, rig.M{"name": "quorum", "size": "1MiB"})
	a, b := c.Node("a"), c.Node("b")
	deaf, registered := loginAs(t, a, "db", "deaf"), loginAs(t, a, "quorum", "registered")
	rig.Must(t, status(t, registered, []byte{0x5f, 6, 8: 24, 9: 0}, []byte{15: 1, 23: 0}, 0).Err())
	l := startLoad(t, deaf, 0)
	b.Refuses("wait:", "node", "drain", "a", "--wait", "soon")
	b.Refuses(iqn("deaf"), "node", "drain", "a", "--wait", "0s")
	<-deaf.Dismissed()
	l.progress()
	l.stop()

	// One that has logged out needs the node until it has its redirection.
	rig.Must(t, deaf.Logout(t.Context()))
	b.Refuses("not yet come for its redirection", "node", "drain", "a", "--wait", "0s")
	if at := loginAs(t, a, "db", "deaf").Portal(); at != b.Portal {
		t.Errorf("the login ended at %s, want %s", at, b.Portal)
	}
	b.Refuses("its SCSI registration would not follow", "node", "drain", "a", "--wait", "1h")
	if len(registered.Dismissed()) > 0 {
		t.Error("the registered session was asked to log out")
	}
	rig.Must(t, registered.Logout(t.Context()))
	b.Cardd("node", "drain", "a")
}

// Node b advertises a portal that nobody serves.
func TestAnInitiatorThatCannotFollowIsLetBackIn(t *testing.T) {
	t.Parallel()
	c := rig.New(t, 2, pooled)
	a, b := c.Node("a"), c.Node("b")
	b.Config["iscsi"] = rig.M{"listen": b.Portal, "advertise": rig.FreeAddress(t)}
	c.Start()
	b.Cardd("node", "drain", "a")
	if _, err := dialAs(t, a, "db", "vm"); !errors.As(err, new(*net.OpError)) {
		t.Fatalf("the first login ended with %v, want a redirection to nowhere", err)
	}
	var session *initiator.Session
	testenv.Eventually(t, func() (err error) {
		session, err = dialAs(t, a, "db", "vm")
		return err
	})
	rig.Write(t, session, rig.Random(1, 4096), 0)
	if said := b.Cardd("node", "drain", "a"); !strings.Contains(said, "did not arrive") || strings.Contains(said, "drained") {
		t.Errorf("without --wait, the drain says: %s", said)
	}
}
