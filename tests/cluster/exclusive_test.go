package cluster

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/cardd/cardd/internal/testkit/testenv"
	"github.com/cardd/cardd/internal/tools/initiator"
	"github.com/cardd/cardd/tests/internal/rig"
)

var exclusive = rig.M{"name": "db", "size": "16MiB", "attach": "exclusive"}

func iqn(name string) string { return "iqn.2026-12.test:" + name }

func dialAs(t *testing.T, n *rig.Node, volume, name string) (*initiator.Session, error) {
	s, err := initiator.Dial(t.Context(), n.Portal, initiator.Options{Target: rig.Target(volume), Initiator: iqn(name)})
	if err == nil {
		t.Cleanup(func() { _ = s.Close() })
	}
	return s, err
}

func loginAs(t *testing.T, n *rig.Node, volume, name string) *initiator.Session {
	t.Helper()
	s, err := dialAs(t, n, volume, name)
	rig.Must(t, err)
	return s
}

func denied(err error) bool {
	refused, ok := errors.AsType[*initiator.LoginError](err)
	return ok && refused.Status == 0x0202
}

func expectDenied(t *testing.T, n *rig.Node, volume, name string) {
	t.Helper()
	if _, err := dialAs(t, n, volume, name); !denied(err) {
		t.Fatalf("the login of %s at %s ended with %v, want it denied", name, n.Name, err)
	}
}

func awaitEnd(t *testing.T, s *initiator.Session) {
	t.Helper()
	select {
	case <-s.Done():
	case <-time.After(time.Minute):
		t.Fatal("the session goes on")
	}
}

func TestOneInitiatorAtATime(t *testing.T) {
	t.Parallel()
	c := rig.Start(t, 3, exclusive)
	a, b := c.Node("a"), c.Node("b")
	var paths []*initiator.Session
	for _, n := range append(c.Nodes, a) {
		paths = append(paths, loginAs(t, n, "db", "one"))
		rig.Write(t, paths[len(paths)-1], rig.Random(1, 4096), 0)
	}
	for i, path := range paths {
		expectDenied(t, c.Nodes[i%3], "db", "two")
		if holder := b.Volume("db").Holder; holder != iqn("one") {
			t.Fatalf("with %d paths left the holder is %q", len(paths)-i, holder)
		}
		rig.Must(t, path.Logout(t.Context()))
	}

	// One that only lost its connection may have writes to send again.
	rig.Must(t, loginAs(t, b, "db", "two").Close())
	awaitSessions(t, a, "db")
	expectDenied(t, a, "db", "one")
	source := loginAs(t, a, "db", "two")

	// The manual's live migration between hosts with names of their own.
	a.Cardd("volume", "set", "db", "--attach", "shared")
	destination := startLoad(t, loginAs(t, b, "db", "three"), 0)
	a.Refuses("log all initiators but one out", "volume", "set", "db", "--attach", "exclusive")
	rig.Must(t, source.Logout(t.Context()))
	a.Cardd("volume", "set", "db", "--attach", "exclusive")
	destination.progress()
	expectDenied(t, a, "db", "two")
}

func TestRacingLoginsHaveOneWinner(t *testing.T) {
	t.Parallel()
	c := rig.Start(t, 3, exclusive)
	for round := range 10 {
		winners := make(chan *initiator.Session, 6)
		var logins sync.WaitGroup
		for i := range cap(winners) {
			logins.Go(func() {
				if s, err := dialAs(t, c.Nodes[i%3], "db", fmt.Sprint(i)); err == nil {
					winners <- s
				}
			})
		}
		if logins.Wait(); len(winners) != 1 {
			t.Fatalf("round %d had %d winners", round, len(winners))
		}
		winner := <-winners
		rig.Write(t, winner, rig.Random(1, 4096), 0)
		rig.Must(t, winner.Logout(t.Context()))
	}
}

// scribble writes ever new bytes, many at once, until the session ends.
func scribble(t *testing.T, s *initiator.Session) {
	var writers sync.WaitGroup
	for block := range int64(16) {
		writers.Go(func() {
			data := make([]byte, 4096)
			for i := uint64(1); !errors.Is(s.Write(context.Background(), data, block*4096), initiator.ErrClosed); i++ {
				binary.BigEndian.PutUint64(data, i)
			}
		})
	}
	rig.Write(t, s, make([]byte, 4096), 16*4096) // by its end the others are under way
	t.Cleanup(func() {
		_ = s.Close()
		writers.Wait()
	})
}

func TestNoWriteLandsAfterAnEviction(t *testing.T) {
	t.Parallel()
	image, _ := rig.Image(t, 1, mib)
	// Each write is a quarter of a second on its way to the disk.
	disk := rig.SharedDisk(t, image, rig.Speed{Filters: []string{"--threads=64", "--filter=delay"}, Parameters: []string{"wdelay=250ms"}})
	c := rig.Start(t, 3, rig.M{"name": "db", "backend": disk.URL, "attach": "exclusive"})
	a, others := c.Roles()
	b, silent := others[0], others[1]
	a.Cardd("volume", "move", "db", a.Name, "--pin")
	for round, path := range []*rig.Node{a, b, silent} {
		name := fmt.Sprint("host", round)
		old := loginAs(t, path, "db", name)
		scribble(t, old)
		if path == silent {
			silent.Signal(syscall.SIGSTOP)
		}
		b.Cardd("volume", "evict", "db")
		want, err := os.ReadFile(image)
		rig.Must(t, err)
		silent.Signal(syscall.SIGCONT)
		awaitEnd(t, old)
		expectDenied(t, b, "db", name)

		next := loginAs(t, a, "db", "next")
		rig.Write(t, next, want[mib/2:][:4096], mib/2) // it takes as long as any that were left
		rig.Expect(t, next, want, 0)
		if got, err := os.ReadFile(image); err != nil || !bytes.Equal(got, want) {
			t.Fatalf("a write through %s landed after the eviction (%v)", path.Name, err)
		}
		rig.Must(t, next.Logout(t.Context()))
	}
	a.Cardd("volume", "admit", "db", iqn("HOST0"))
	loginAs(t, b, "db", "host0")
}

func TestEvictingFromASharedVolume(t *testing.T) {
	t.Parallel()
	c := rig.Start(t, 2, pooled)
	a, b := c.Node("a"), c.Node("b")
	one, two := loginAs(t, a, "db", "one"), loginAs(t, b, "db", "two")
	l := startLoad(t, two, 0)
	b.Cardd("volume", "evict", "db", iqn("one"))
	awaitEnd(t, one)
	expectDenied(t, b, "db", "one")
	l.progress()
	l.stop()

	a.Cardd("volume", "evict", "db")
	awaitEnd(t, two)
	loginAs(t, b, "db", "two")
	a.Refuses("no volume", "volume", "evict", "nothing")
}

func TestAnEvictionThatIsCutShortGoesOn(t *testing.T) {
	t.Parallel()
	c := rig.Start(t, 3, exclusive)
	a, others := c.Roles()
	silent := others[0]
	a.Cardd("volume", "move", "db", a.Name, "--pin")
	loginAs(t, silent, "db", "old")
	silent.Signal(syscall.SIGSTOP)
	evict := rig.Spawn(t, c.Dir+"/evict.log", a.Binary, "volume", "evict", "db", "--config", a.ConfigPath)
	testenv.Eventually(t, func() error {
		if len(a.Volume("db").Evicted) == 0 {
			return errors.New("the eviction has not begun")
		}
		return nil
	})
	evict.Kill()
	silent.Signal(syscall.SIGCONT)
	testenv.Eventually(t, func() error {
		_, err := dialAs(t, a, "db", "new")
		return err
	})
}

// The copy is a command of another volume, whose session goes on.
func TestAnEvictionStopsACopyToTheVolume(t *testing.T) {
	t.Parallel()
	image, _ := rig.Image(t, 1, 64*mib)
	disk := rig.SharedDisk(t, image, rig.Speed{Filters: []string{"--filter=delay"}, Parameters: []string{"wdelay=250ms"}})
	c := rig.Start(t, 2, rig.M{"name": "db", "backend": disk.URL}, rig.M{"name": "other", "size": "64MiB"})
	a := c.Node("a")
	a.Cardd("volume", "move", "other", "a", "--pin")
	for round, owner := range []string{"a", "b"} {
		a.Cardd("volume", "move", "db", owner, "--pin")
		source, data := a.Login("other"), rig.Random(uint64(2+round), mib)
		rig.Write(t, source, data, 0)
		command, list := copyBetween(t, source, a.Login("db"))
		list[len(list)-18] = 0xff // nearly 32 MiB
		copied := make(chan error, 1)
		go func() {
			result, err := source.Do(t.Context(), command, list, 0)
			copied <- errors.Join(err, result.Err())
		}()
		testenv.Eventually(t, func() error {
			if got, err := os.ReadFile(image); err != nil || !bytes.Equal(got[mib:][:512], data[:512]) {
				return errors.Join(errors.New("the copy has not begun"), err)
			}
			return nil
		})
		a.Cardd("volume", "evict", "db")
		want, err := os.ReadFile(image)
		rig.Must(t, err)
		outcome := <-copied
		if got, err := os.ReadFile(image); err != nil || outcome == nil || !bytes.Equal(got, want) {
			t.Fatalf("with the owner %s the copy went on after the eviction, and ended with %v (%v)", owner, outcome, err)
		}
	}
}

func TestNoRollbackUnderAHolderThatMayComeBack(t *testing.T) {
	t.Parallel()
	a := rig.Start(t, 1, exclusive).Nodes[0]
	a.Cardd("snapshot", "create", "db", "monday")
	rig.Must(t, loginAs(t, a, "db", "one").Close())
	awaitSessions(t, a, "db")
	a.Refuses("cardd volume evict db", "volume", "rollback", "db", "monday", "--yes")
	a.Cardd("volume", "evict", "db")
	a.Cardd("volume", "rollback", "db", "monday", "--yes")
}
