package cluster

import (
	"fmt"
	"os"
	"slices"
	"syscall"
	"testing"

	"github.com/cardd/cardd/internal/testkit/testenv"
	"github.com/cardd/cardd/internal/tools/initiator"
	"github.com/cardd/cardd/tests/internal/rig"
)

// awaitUse waits until both `pool show` and the file behind the device have from least to most bytes in use.
func awaitUse(t *testing.T, c *rig.Cluster, least, most int64) {
	t.Helper()
	testenv.Eventually(t, func() error {
		if shown, taken := c.Nodes[0].PoolSpace().Used, spaceOf(t, c.Image); min(shown, taken) < least || max(shown, taken) > most {
			return fmt.Errorf("the pool shows %d bytes in use and its file takes %d, want from %d to %d", shown, taken, least, most)
		}
		return nil
	})
}

func TestAVolumeTakesOnlyWhatItHolds(t *testing.T) {
	rig.OnEach(t, func(t *testing.T, kind rig.PoolKind) {
		const size, empty = 16 << 40, 16 * mib
		c := rig.New(t, 2).On(kind).Start()
		a, b := c.Nodes[0], c.Nodes[1]
		a.Cardd("volume", "create", "db", "--size", fmt.Sprint(size))
		s, data := b.Login("db"), rig.Random(1, 64*mib)
		rig.Expect(t, s, make([]byte, mib), size-mib)
		awaitUse(t, c, 0, empty)
		if space := b.PoolSpace(); space.Provisioned != size || space.Size > 1<<30 || space.Used+space.Free != space.Size {
			t.Errorf("the pool is %+v", space)
		}
		rig.Write(t, s, data, size/2)
		flush(t, s)
		awaitUse(t, c, 64*mib, 64*mib+empty)
		for off := int64(0); off < 32*mib; off += mib / 4 { // no trim covers an extent
			trim(t, s, size/2+off, mib/4)
		}
		clear(data[:32*mib])
		flush(t, s)
		awaitUse(t, c, 32*mib, 32*mib+empty)
		a.Cardd("cache", "drop")
		rig.Expect(t, s, data, size/2)
		rig.Must(t, s.Close())
		remove(t, a, "db")
		awaitUse(t, c, 0, 8*mib) // each node keeps a description
		awaitLayerCount(t, c, 0)
	}, rig.File, rig.NBD, rig.Loop4K)
}

// writeUntilFull returns the acknowledged bytes, which lie from off on. It stops at limit, if that comes first.
func writeUntilFull(t *testing.T, s *initiator.Session, off int64, limit int) (written []byte) {
	t.Helper()
	for full := false; !full && len(written) < limit; {
		at := off + int64(len(written))
		data := rig.Random(uint64(at), mib/4)
		rig.Retry(t, func() error {
			err := s.Write(t.Context(), data, at)
			if err == nil {
				written = append(written, data...)
			} else if full = rig.NoSpace(err); full {
				return nil
			}
			return err
		})
	}
	return written
}

func TestAReusedExtentShowsNoFormerBytes(t *testing.T) {
	rig.OnEach(t, func(t *testing.T, kind rig.PoolKind) {
		used, _ := rig.Image(t, 1, 64*mib)
		c := rig.New(t, 1).OnImage(kind, used).Start()
		n := c.Nodes[0]
		for _, volume := range []string{"first", "second"} {
			n.Cardd("volume", "create", volume, "--size", "1GiB", "--policy", "none")
			s, want := n.Login(volume), make([]byte, 24*mib)
			for range 2 {
				for off := 1536; off < len(want); off += 130 << 10 {
					rig.Write(t, s, want[off:][:copy(want[off:], rig.Random(uint64(off), 512))], int64(off))
				}
				rig.Expect(t, s, want, 0)
				if got := len(writeUntilFull(t, s, 0, 1<<30)); got < 40*mib {
					t.Fatalf("only %d bytes fit", got)
				}
				trim(t, s, 0, 64*mib)
				flush(t, s)
				testenv.Eventually(t, func() error {
					if space := n.PoolSpace(); space.Used > 16*mib {
						return fmt.Errorf("the pool is %+v", space)
					}
					return nil
				})
			}
			writeUntilFull(t, s, 0, 1<<30)
			rig.Must(t, s.Close())
			remove(t, n, volume)
		}
		awaitLayerCount(t, c, 0)
	}, rig.File, rig.PlainNBD)
}

func TestAFullPoolFailsOnlyWritesThatNeedSpace(t *testing.T) {
	rig.OnEach(t, func(t *testing.T, kind rig.PoolKind) {
		c := rig.New(t, 3)
		c.OnImage(kind, rig.Sparse(t, c.Dir, 128*mib)).Start()
		a, b, gateway := c.Nodes[0], c.Nodes[1], c.Nodes[2]
		want, sessions := map[string][]byte{}, map[string]*initiator.Session{}
		create := func(volume string, content []byte, args ...string) {
			a.Cardd(append([]string{"volume", "create", volume, "--policy", "none"}, args...)...)
			a.Cardd("volume", "move", volume, "a", "--pin")
			want[volume], sessions[volume] = slices.Clone(content), gateway.Login(volume)
		}
		write := func(volume string, seed uint64, size int) {
			rig.Write(t, sessions[volume], want[volume][:copy(want[volume], rig.Random(seed, size))], 0)
		}
		serves := func() {
			t.Helper()
			for volume, s := range sessions {
				rig.Expect(t, s, want[volume], 0)
				rig.Retry(t, func() error {
					// A new owner's first flush must store what the journal has from the last.
					if err := s.Flush(t.Context()); volume != "back" || !rig.NoSpace(err) {
						return err
					}
					return nil
				})
			}
			write("db", uint64(len(a.Log())), mib)
		}
		create("db", make([]byte, 16*mib), "--size", "16MiB")
		write("db", 1, 12*mib)
		a.Cardd("snapshot", "create", "db", "large")
		create("clone", want["db"], "--from", "db@large")
		write("db", 2, mib)
		a.Cardd("snapshot", "create", "db", "small")
		write("db", 3, mib)
		create("back", nil, "--size", "1GiB", "--write", "back", "--flush", "peers")
		create("filler", nil, "--size", "1GiB")
		awaitNoWarning(t, b)

		filled := int64(0)
		for _, step := range []struct {
			percent int64
			warning string
		}{{84, "over 80%"}, {93, "over 90%"}, {200, "is full"}} {
			space := a.PoolSpace()
			filled += int64(len(writeUntilFull(t, sessions["filler"], filled, int(space.Size*step.percent/100-space.Used))))
			awaitWarning(t, b, step.warning)
		}
		want["back"] = writeUntilFull(t, sessions["back"], 0, 16*mib)
		writeUntilFull(t, sessions["clone"], 12*mib, 4*mib) // its last extent has room
		want["clone"] = want["clone"][:12*mib]
		if err := sessions["clone"].Write(t.Context(), make([]byte, mib), 0); !rig.NoSpace(err) {
			t.Fatalf("a write that needs space gave %v", err)
		}
		trim(t, sessions["clone"], 0, 3*mib+512)
		clear(want["clone"][:3*mib+512])
		serves()
		a.Refuses("full", "volume", "create", "more", "--size", "1MiB")

		a.Kill()
		serves()
		a.Start()
		gateway.Signal(syscall.SIGTERM)
		gateway.ExitCode() // not 0, if it leaves dirty data to the holders
		gateway.Start()
		for volume, kept := range sessions {
			_ = kept.Close() // it may have outlived the restart
			sessions[volume] = gateway.Login(volume)
		}
		writeUntilFull(t, sessions["filler"], filled, 1<<30)
		a.Cardd("volume", "move", "db", "b")
		serves()
		a.Cardd("snapshot", "delete", "db", "small", "--yes")
		serves()

		rig.Must(t, sessions["filler"].Close())
		delete(sessions, "filler")
		remove(t, a, "filler")
		awaitNoWarning(t, a)
		write("clone", 4, 12*mib)
		a.Cardd("volume", "set", "back", "--write", "through")
		flush(t, sessions["back"])
		serves()
		a.AwaitSoundPool()
	}, rig.File, rig.NBD4K)
}

func TestAPoolGrowsWithItsDevice(t *testing.T) {
	rig.OnEach(t, func(t *testing.T, kind rig.PoolKind) {
		c := rig.New(t, 2, rig.M{"name": "db", "size": "96MiB", "policy": "none"})
		c.OnImage(kind, rig.Sparse(t, c.Dir, 64*mib)).Start()
		a, b := c.Nodes[0], c.Nodes[1]
		s := a.Login("db")
		data := writeUntilFull(t, s, 0, 1<<30)
		rig.Must(t, os.Truncate(c.Image, 1<<30))
		if kind == rig.Loop512 {
			rig.Run(t, "losetup", "--set-capacity", c.Pool)
		}
		testenv.Eventually(t, func() error {
			if space := b.PoolSpace(); space.Free < 900*mib {
				return fmt.Errorf("the pool is %+v", space)
			}
			return nil
		})
		for _, owner := range []string{"a", "b"} {
			a.Cardd("volume", "move", "db", owner, "--pin")
			more := rig.Random(uint64(len(data)), 8*mib)
			rig.Write(t, s, more, int64(len(data)))
			data = append(data, more...)
		}
		rig.Expect(t, s, data, 0)
		flush(t, s)
		awaitNoWarning(t, a)
		awaitLayerCount(t, c, 1)
		loseCatalog(t, c)
		expectExtract(t, c, "db", data)
	}, rig.File, rig.NBD, rig.Loop512)
}

func TestWriteBackYieldsToAPoolThatFills(t *testing.T) {
	t.Parallel()
	c := rig.New(t, 1)
	n := c.OnDevice(rig.Sparse(t, c.Dir, 128*mib)).Start().Nodes[0]
	n.Cardd("volume", "create", "back", "--size", "1GiB", "--write", "back", "--flush", "journal")
	n.Cardd("volume", "create", "other", "--size", "1GiB")
	awaitActive := func(want bool) {
		t.Helper()
		testenv.Eventually(t, func() error {
			if status := n.Volume("back").WriteBack; status.Active != want {
				return fmt.Errorf("write-back is %+v", status)
			}
			return nil
		})
	}
	awaitActive(true)
	writeUntilFull(t, n.Login("other"), 0, int(n.PoolSpace().Free)-8*mib)
	awaitActive(false)
	s := n.Login("back")
	written := writeUntilFull(t, s, 0, 64*mib)
	rig.Write(t, s, written[:mib], 0)
	trim(t, s, mib, mib)
	flush(t, s)
	trim(t, n.Login("other"), 0, 64*mib)
	awaitActive(true)
	rig.Expect(t, s, written[:mib], 0)
}
