package cluster

import (
	"encoding/binary"
	"errors"
	"fmt"
	"path/filepath"
	"sync"
	"syscall"
	"testing"

	"github.com/cardd/cardd/internal/testkit/testenv"
	"github.com/cardd/cardd/internal/tools/initiator"
	"github.com/cardd/cardd/tests/internal/rig"
)

func TestNoNodeReturnsOldDataAfterAWrite(t *testing.T) {
	rig.OnPools(t, func(t *testing.T, kind rig.PoolKind) {
		c := rig.New(t, 3, pooled).On(kind).Start()
		c.Nodes[0].Cardd("volume", "move", "db", "a", "--pin")
		var sessions []*initiator.Session
		for _, n := range c.Nodes {
			sessions = append(sessions, n.Login("db"))
		}
		for round := range 30 {
			data, off := rig.Random(uint64(round), 5120), int64(round%16)*mib+512
			for _, s := range sessions { // every node caches the old data
				rig.Must(t, s.Read(t.Context(), make([]byte, 8192), off-512))
			}
			rig.Write(t, sessions[round%3], data, off)
			for _, s := range sessions {
				rig.Expect(t, s, data, off)
			}
		}

		// A paused holder cannot be recalled, so the write waits its lease out.
		rig.Expect(t, sessions[1], make([]byte, 4096), mib/2)
		c.Nodes[1].Signal(syscall.SIGSTOP)
		data := rig.Random(99, 4096)
		rig.Write(t, sessions[0], data, mib/2)
		c.Nodes[1].Signal(syscall.SIGCONT)
		rig.Expect(t, c.Nodes[1].Login("db"), data, mib/2)
	}, rig.NBD4K)
}

func TestNonOwnerCachesUnderAReadLease(t *testing.T) {
	t.Parallel()
	c := rig.Start(t, 2, db)
	c.Nodes[0].Cardd("volume", "move", "db", "a", "--pin")
	data, s := rig.Random(1, 4096), c.Nodes[1].Login("db")
	rig.Write(t, s, data, 0)
	before := c.Nodes[0].Status().Reads.RAM
	const reads = 2000
	for range reads {
		rig.Expect(t, s, data, 0)
	}
	if atOwner := (c.Nodes[0].Status().Reads.RAM - before) / 4096; atOwner > reads/2 {
		t.Errorf("the owner served %d of %d reads", atOwner, reads)
	}
}

func TestOwnershipFollowsTheWriterAndStaysWarm(t *testing.T) {
	t.Parallel()
	path, data := rig.Image(t, 1, 16*mib)
	disk := rig.SharedDisk(t, path, rig.Far)
	c := rig.Start(t, 3, rig.M{"name": "db", "backend": disk.URL})
	rig.Expect(t, c.Nodes[1].Login("db"), data, 0)
	awaitOwner(t, c.Nodes[0], "db", "b")

	s := c.Nodes[2].Login("db")
	writer := startLoad(t, s, 0)
	awaitOwner(t, c.Nodes[0], "db", "c")
	writer.progress()
	writer.stop()
	_, before := disk.Reads()
	rig.Expect(t, s, data[mib:], mib)
	if _, after := disk.Reads(); after-before > 2*mib {
		t.Errorf("the new owner read %d bytes from the disk", after-before)
	}
}

func TestCompareAndWriteIsAtomicAcrossNodesAndMoves(t *testing.T) {
	rig.OnPools(t, func(t *testing.T, kind rig.PoolKind) {
		c := rig.New(t, 3, pooled).On(kind).Start()
		const each = 200
		var counters sync.WaitGroup
		for _, n := range c.Nodes {
			s := n.Login("db")
			counters.Go(func() {
				old, next := make([]byte, 512), make([]byte, 512)
				for done := 0; done < each; {
					rig.Retry(t, func() error { return s.Read(t.Context(), old, 0) })
					binary.BigEndian.PutUint64(next, binary.BigEndian.Uint64(old)+1)
					swapped, err := s.CompareAndWrite(t.Context(), old, next, 0)
					if err != nil {
						t.Error(err)
						return
					}
					if swapped {
						done++
					}
				}
			})
		}
		for _, node := range []string{"a", "b", "c", "a"} {
			c.Nodes[0].Cardd("volume", "move", "db", node)
		}
		counters.Wait()
		want := make([]byte, 512)
		binary.BigEndian.PutUint64(want, 3*each)
		rig.Expect(t, c.Nodes[0].Login("db"), want, 0)
	}, rig.Loop4K)
}

func TestTakeover(t *testing.T) {
	t.Parallel()
	for signal, device := range map[syscall.Signal]rig.PoolKind{syscall.SIGKILL: rig.File, syscall.SIGSTOP: rig.NBD} {
		t.Run(signal.String(), func(t *testing.T) {
			rig.OnPools(t, func(t *testing.T, kind rig.PoolKind) {
				c := rig.New(t, 3, pooled).On(kind).Start()
				a, b := c.Nodes[0], c.Nodes[1]
				a.Cardd("volume", "move", "db", "a")
				data, s := rig.Random(1, mib), b.Login("db")
				rig.Write(t, s, data, 0)
				a.Signal(signal)
				rig.Write(t, s, data, mib)
				rig.Expect(t, s, append(data, data...), 0)
				if code := a.ExitCode(); code != -1 {
					t.Errorf("the old owner ended with status %d, not by its kill timer", code)
				}
				a.Start()
				rig.Expect(t, a.Login("db"), data, mib)
			}, device)
		})
	}
}

func TestReservationsHoldAcrossNodes(t *testing.T) {
	t.Parallel()
	c := rig.Start(t, 3, db)
	a, b := c.Nodes[0], c.Nodes[1]
	a.Cardd("volume", "move", "db", "c", "--pin")
	holder, outsider := a.Login("db"), b.Login("db")
	expect := func(s *initiator.Session, cdb, out []byte, in int, want byte) {
		t.Helper()
		if got := status(t, s, cdb, out, in); got.Status != want {
			t.Fatalf("command %x: %v, want status %#x", cdb, got.Err(), want)
		}
	}
	expect(outsider, readFirst, nil, 512, initiator.StatusGood) // now it has a read lease
	expect(holder, []byte{0x16, 5: 0}, nil, 0, initiator.StatusGood)
	expect(outsider, readFirst, nil, 512, initiator.StatusReservationConflict)
	a.Cardd("volume", "move", "db", "b", "--pin")
	expect(outsider, readFirst, nil, 512, initiator.StatusReservationConflict)
	rig.Must(t, outsider.Manage(t.Context(), initiator.LUNReset))
	expectAttention(t, holder, 0x29, 0x03)
	expect(outsider, readFirst, nil, 512, initiator.StatusGood)

	expect(holder, []byte{0x16, 5: 0}, nil, 0, initiator.StatusGood)
	rig.Must(t, holder.Close())
	testenv.Eventually(t, func() error { return status(t, outsider, readFirst, nil, 512).Err() })

	holder = a.Login("db")
	expect(holder, []byte{0x5f, 0, 8: 24, 9: 0}, []byte{15: 7, 23: 0}, 0, initiator.StatusGood)   // register
	expect(holder, []byte{0x5f, 1, 1, 8: 24, 9: 0}, []byte{7: 7, 23: 0}, 0, initiator.StatusGood) // reserve, write exclusive
	for _, n := range c.Nodes {
		n.Kill()
	}
	for _, n := range c.Start().Nodes {
		s := n.Login("db")
		expect(s, writeFirst, make([]byte, 512), 0, initiator.StatusReservationConflict)
		if got := status(t, s, []byte{0x5e, 1, 8: 24, 9: 0}, nil, 24).Data; len(got) != 24 || got[15] != 7 {
			t.Errorf("node %s reports the reservation %x", n.Name, got)
		}
	}
}

func TestSecondClusterIsRefused(t *testing.T) {
	t.Parallel()
	first := rig.Start(t, 1, db)
	second := rig.New(t, 1, rig.M{"name": "db", "backend": filepath.Join(first.Pool, "db.img")}).Nodes[0]
	second.Launch()
	awaitLog(t, second, "some volumes of the config have to wait")
	awaitStorageWarning(t, second, "cluster")
	if volumes := second.Status().Volumes; len(volumes) > 0 {
		t.Errorf("the second cluster has %+v", volumes)
	}
	rig.Write(t, first.Nodes[0].Login("db"), rig.Random(1, 512), 0)
}

func TestDiskNode(t *testing.T) {
	t.Parallel()
	path, data := rig.Image(t, 1, 4*mib)
	readOnly, writable := image(path), rig.M{"name": "db", "backend": "pool/db.img", "size": "16MiB", "disk_node": "c"}
	readOnly["disk_node"], readOnly["policy"] = "c", "none"
	c := rig.Start(t, 3, readOnly, writable)
	a, diskNode := c.Nodes[0], c.Nodes[2]
	reader, writer := a.Login("image"), a.Login("db")
	rig.Expect(t, reader, data, 0)
	rig.Write(t, writer, data, 0)
	awaitOwner(t, a, "db", "c")
	a.Refuses("disk node", "volume", "move", "db", "a")

	diskNode.Kill()
	failures := make(chan error, 2)
	for _, s := range []*initiator.Session{reader, writer} {
		go func() { failures <- s.Read(t.Context(), make([]byte, 512), 3*mib) }()
	}
	awaitState(t, a, "db", "waiting")
	awaitState(t, a, "image", "offline")
	if len(failures) > 0 {
		t.Errorf("with the disk node away, a read gave %v", <-failures)
	}
	diskNode.Start()
	rig.Must(t, errors.Join(<-failures, <-failures))
	rig.Expect(t, reader, data, 0)
	rig.Expect(t, writer, data, 0)
}

func TestExtendedCopyNeedsALoginToBothVolumes(t *testing.T) {
	t.Parallel()
	c := rig.Start(t, 2, db, rig.M{"name": "other", "backend": "pool/other.img", "size": "16MiB"})
	a := c.Nodes[0]
	a.Cardd("volume", "move", "db", "b", "--pin")
	a.Cardd("volume", "move", "other", "a", "--pin")
	source, destination, data := a.Login("other"), a.Login("db"), rig.Random(1, mib)
	rig.Write(t, source, data, 0)

	copyCommand, list := copyBetween(t, source, destination)
	rig.Must(t, status(t, destination, copyCommand, list, 0).Err())
	rig.Expect(t, destination, data, mib)

	rig.Must(t, source.Logout(t.Context()))
	testenv.Eventually(t, func() error {
		if result, err := destination.Do(t.Context(), copyCommand, list, 0); err != nil || result.Status != initiator.StatusCheckCondition {
			return fmt.Errorf("a copy from a volume that is not attached gave %v, %w", result.Status, err)
		}
		return nil
	})
}

// copyBetween makes an EXTENDED COPY of the first MiB to the second.
func copyBetween(t *testing.T, source, destination *initiator.Session) (command, list []byte) {
	list = []byte{1, 0x10, 3: 64, 11: 28, 15: 0}
	for _, s := range []*initiator.Session{source, destination} {
		page := status(t, s, []byte{0x12, 1, 0x83, 0, 255, 0}, nil, 255).Data[4:]
		for page[1] != 3 { // the unit's NAA designator
			page = page[4+page[3]:]
		}
		descriptor := []byte{0xe4, 30: 2, 31: 0}
		copy(descriptor[4:], page[:20])
		list = append(list, descriptor...)
	}
	list = append(list, []byte{2, 3: 24, 7: 1, 10: 8, 26: 8, 27: 0}...) // 2048 sectors, to sector 2048
	return []byte{0x83, 13: byte(len(list)), 15: 0}, list
}
