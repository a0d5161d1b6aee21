package initiator

import (
	"bytes"
	"context"
	"errors"
	"net"
	"sync"
	"testing"

	"go.uber.org/goleak"

	"github.com/cardd/cardd/internal/testkit/memdisk"
	"github.com/cardd/cardd/target"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func serve(t *testing.T) (*Session, *memdisk.Disk, *target.Server) {
	disk := memdisk.New(1 << 20)
	unit, err := target.NewDiskUnit(disk, target.UnitOptions{Name: "disk", ID: [16]byte{1}, SectorSize: 4096, PowerOn: true})
	check(t, err)
	server := target.NewServer(target.Static(target.Target{Name: "iqn.test:disk", Unit: unit}), nil)
	l, err := net.Listen("tcp", "127.0.0.1:0")
	check(t, err)
	served := make(chan error)
	go func() { served <- server.Serve(l) }()
	s, err := Dial(t.Context(), l.Addr().String(), Options{Target: "iqn.test:disk"})
	check(t, err)
	t.Cleanup(func() {
		s.Close()
		check(t, errors.Join(server.Shutdown(context.Background()), <-served))
	})
	return s, disk, server
}

func TestBlockCommands(t *testing.T) {
	s, disk, _ := serve(t)
	ctx := t.Context()
	zeros, ones, twos, got := make([]byte, 4096), bytes.Repeat([]byte{1}, 4096), bytes.Repeat([]byte{2}, 4096), make([]byte, 4096)
	expect := func(want []byte) {
		t.Helper()
		check(t, disk.Read(got, 8192))
		if !bytes.Equal(got, want) {
			t.Fatalf("the disk holds %d, want %d", got[0], want[0])
		}
	}
	check(t, s.WriteFUA(ctx, ones, 8192))
	expect(ones)
	for _, want := range []bool{true, false} {
		if swapped, err := s.CompareAndWrite(ctx, ones, twos, 8192); err != nil || swapped != want {
			t.Fatalf("CompareAndWrite = %v, %v; want %v", swapped, err, want)
		}
		expect(twos)
	}
	check(t, s.Unmap(ctx, 8192, 4096))
	expect(zeros)
	check(t, s.Prefetch(ctx, 0, 8192))
	flushes := disk.Flushes()
	if check(t, s.Flush(ctx)); disk.Flushes() == flushes {
		t.Error("Flush did not reach the disk")
	}
	if s.Read(ctx, got, 512) == nil {
		t.Error("an unaligned read succeeded")
	}
	if e, ok := errors.AsType[*StatusError](s.Read(ctx, got, 1<<20)); !ok || e.Error() != "CHECK CONDITION 05/21/00" {
		t.Errorf("a read past the end gave %v", e)
	}
}

func TestPendingCommandsEndWithContextOrConnection(t *testing.T) {
	s, disk, server := serve(t)
	check(t, s.Flush(t.Context()))
	entered, release := make(chan struct{}), make(chan struct{})
	defer close(release)
	enter := sync.OnceFunc(func() { close(entered) })
	disk.SetHook(func(memdisk.Op, int64, int64) error {
		enter()
		<-release
		return nil
	})
	task, err := s.Start(t.Context(), Request{CDB: []byte{0x28, 8: 1, 9: 0}, In: make([]byte, 4096)})
	check(t, err)
	<-entered
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := task.Wait(ctx); !errors.Is(err, context.Canceled) {
		t.Fatalf("Wait with an ended context gave %v", err)
	}
	check(t, s.Ping(t.Context()))
	server.Drop(func(target.Session) bool { return true })
	if _, err := task.Wait(t.Context()); !errors.Is(err, ErrClosed) {
		t.Fatalf("Wait on a dropped session gave %v", err)
	}
}

func TestWrongDataInEndsTheSession(t *testing.T) {
	for name, spoil := range map[string]func(*header){
		"":         func(*header) {},
		"offset":   func(h *header) { h.put(40, 4) },
		"DataSN":   func(h *header) { h.put(36, 1) },
		"StatSN":   func(h *header) { h.put(24, 1) },
		"residual": func(h *header) { h[1] |= underflow; h.put(44, 4) },
		"final":    func(h *header) { h[1] &^= final },
	} {
		s := &Session{maxBurst: 512, tasks: map[uint32]*Task{0: {in: make([]byte, 8), done: make(chan struct{})}}}
		h := header{opDataIn, final | hasStatus}
		spoil(&h)
		if err := s.receive(&h, make([]byte, 8)); (err == nil) != (name == "") {
			t.Errorf("wrong %q gave %v", name, err)
		}
	}
}
