package scsi

import (
	"bytes"
	"context"
	"errors"
	"sync"
	"testing"

	"go.uber.org/goleak"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/internal/testkit/memdisk"
	"github.com/cardd/cardd/internal/testkit/testenv"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// tester is what *testing.T and *rapid.T share.
type tester interface {
	Helper()
	Fatalf(string, ...any)
}

// warmDisk has everything in its cache.
type warmDisk struct{ *memdisk.Disk }

func (d warmDisk) ReadCached(p []byte, off int64) bool { return d.Read(p, off) == nil }

func newUnit(t tester, d backend.Disk, o UnitOptions) *DiskUnit {
	t.Helper()
	u, err := NewDiskUnit(d, o)
	if err != nil {
		t.Fatalf("NewDiskUnit: %v", err)
	}
	return u
}

// rig is a unit with three initiators, each on its own port.
type rig struct {
	disk    *memdisk.Disk
	unit    *DiskUnit
	a, b, c host
}

func newRig(t tester, size int64, o UnitOptions) rig {
	t.Helper()
	d := memdisk.New(size)
	u := newUnit(t, warmDisk{d}, o)
	on := func(name string, port uint16) host { return host{t, u, Nexus{name, [6]byte{1}, port, uint64(port)}} }
	return rig{d, u, on("iqn.a", 1), on("iqn.b", 2), on("iqn.c", 3)}
}

type host struct {
	t    tester
	unit *DiskUnit
	Nexus
}

func (h host) via(port uint16) host { h.Port = port; return h }
func (h host) at(u *DiskUnit) host  { h.unit = u; return h }

func (h host) command(cdb, out []byte) *Command {
	c := &Command{Nexus: h.Nexus, DataOut: out}
	copy(c.CDB[:], cdb)
	kind, _, length := c.Access(int(h.unit.sector))
	if kind == AccessOther || kind == AccessLocal {
		length = 8192
	}
	c.DataIn = bytes.Repeat([]byte{0xEE}, int(length))
	return c
}

// run treats c as a transport does.
func (h host) run(c *Command) *Command {
	if !h.unit.TryExecute(c) {
		h.unit.Execute(context.Background(), c)
	}
	return c
}

func (h host) do(cdb, out []byte) *Command { return h.run(h.command(cdb, out)) }

func expect(t tester, c *Command, want error) {
	t.Helper()
	var s sense
	if errors.As(want, &s) {
		want = newSense(s.key, s.asc, s.ascq)
	}
	if got := c.failure(); !errors.Is(got, want) {
		t.Fatalf("CDB %x from %s: got %v, want %v", c.CDB, c.Nexus.Initiator, got, want)
	}
}

func (h host) want(want error, cdb, out []byte) []byte {
	h.t.Helper()
	c := h.do(cdb, out)
	expect(h.t, c, want)
	return c.DataIn
}

func (h host) good(cdb, out []byte) []byte {
	h.t.Helper()
	return h.want(nil, cdb, out)
}

// hears checks that exactly these attentions are pending, and clears them.
func (h host) hears(codes ...uint16) {
	h.t.Helper()
	for _, code := range codes {
		h.want(newSense(keyUnitAttention, byte(code>>8), byte(code)), testUnitReady, nil)
	}
	h.good(testUnitReady, nil)
}

func (h host) start(ctx context.Context, cdb, out []byte) <-chan *Command {
	done := make(chan *Command, 1)
	go func() {
		c := h.command(cdb, out)
		h.unit.Execute(ctx, c)
		done <- c
	}()
	return done
}

var (
	testUnitReady = []byte{opTestUnitReady}
	errBadCDB     = invalidField(0)
)

func cdb16(opcode, flags byte, lba uint64, count uint32) []byte {
	return be.AppendUint32(be.AppendUint64([]byte{opcode, flags}, lba), count)
}

func cdb10(opcode, flags byte, lba uint32, count uint16) []byte {
	return be.AppendUint16(append(be.AppendUint32([]byte{opcode, flags}, lba), 0), count)
}

func read(lba uint64, count uint32) []byte  { return cdb16(opRead16, 0, lba, count) }
func write(lba uint64, count uint32) []byte { return cdb16(opWrite16, 0, lba, count) }
func vpd(page byte) []byte                  { return []byte{opInquiry, 1, page, 0x10, 0} }
func sectors(value byte, count int) []byte  { return bytes.Repeat([]byte{value}, 512*count) }

func unmap(pairs ...uint64) (cdb, list []byte) {
	list = make([]byte, 8)
	for i := 0; i < len(pairs); i += 2 {
		list = be.AppendUint64(be.AppendUint64(list, pairs[i]), pairs[i+1]<<32)
	}
	be.PutUint16(list, uint16(len(list)-2))
	be.PutUint16(list[2:], uint16(len(list)-8))
	return cdb10(opUnmap, 0, 0, uint16(len(list))), list
}

func prIn(action byte) []byte { return cdb10(opPersistentIn, action, 0, 8192) }

func prOut(action byte, kind reservationKind, key, actionKey uint64) (cdb, list []byte) {
	list = append(be.AppendUint64(be.AppendUint64(nil, key), actionKey), make([]byte, 8)...)
	return []byte{opPersistentOut, action, byte(kind), 8: 24}, list
}

func (h host) pr(want error, action byte, kind reservationKind, key, actionKey uint64) {
	h.t.Helper()
	cdb, list := prOut(action, kind, key, actionKey)
	h.want(want, cdb, list)
}

func (h host) register(key uint64) {
	h.t.Helper()
	h.pr(nil, outRegisterAndIgnore, 0, 0, key)
}

func same(t tester, got, want []byte) {
	t.Helper()
	if !bytes.Equal(got, want) {
		t.Fatalf("got %d bytes %.64x, want %d bytes %.64x", len(got), got, len(want), want)
	}
}

// stall blocks the next operation of a kind until release is called.
func stall(d *memdisk.Disk, kind memdisk.Op) (reached <-chan struct{}, release func()) {
	arrived, resume := make(chan struct{}), make(chan struct{})
	var once sync.Once
	d.SetHook(func(op memdisk.Op, _, _ int64) error {
		first := false
		if op == kind {
			once.Do(func() { first = true })
		}
		if first {
			close(arrived)
			<-resume
		}
		return nil
	})
	return arrived, func() { close(resume) }
}

func await(t *testing.T, what string, mu *sync.Mutex, holds func() bool) {
	t.Helper()
	testenv.Eventually(t, func() error {
		mu.Lock()
		defer mu.Unlock()
		if !holds() {
			return errors.New(what)
		}
		return nil
	})
}

func (u *DiskUnit) awaitClaims(t *testing.T, n int) {
	t.Helper()
	await(t, "writes to queue", &u.mu, func() bool { return u.writes.Len() == n })
}

// awaitDrain returns once some command or reset waits for a running one.
func (u *DiskUnit) awaitDrain(t *testing.T) {
	t.Helper()
	await(t, "a drain", &u.mu, func() bool {
		for task := range u.running {
			if task.ended != nil {
				return true
			}
		}
		return false
	})
}
