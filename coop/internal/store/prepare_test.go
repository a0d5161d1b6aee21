package store

import (
	"bytes"
	"os"
	"testing"
	"unsafe"

	"golang.org/x/sys/unix"
)

func TestPreparedMemoryKeepsBlocksAndIsReleased(t *testing.T) {
	const size = 8 << 20
	s, p := mustNew(t, Config{Memory: size}), bytes.Repeat([]byte{7}, 4096)
	defer s.Close()
	resident := func() int {
		pages := make([]byte, len(s.data)/os.Getpagesize())
		if _, _, errno := unix.Syscall(unix.SYS_MINCORE, uintptr(unsafe.Pointer(&s.data[0])), uintptr(len(s.data)), uintptr(unsafe.Pointer(&pages[0]))); errno != 0 {
			t.Fatal(errno)
		}
		return bytes.Count(pages, []byte{1}) * os.Getpagesize()
	}
	if s.Prepare(func() bool { return false }); resident() != 0 {
		t.Errorf("a busy store took %d bytes", resident())
	}
	s.Fill(Entry{}, p, 0)
	if s.Prepare(always); resident() < size {
		t.Errorf("%d bytes are ready", resident())
	}
	got := make([]byte, len(p))
	if s.Release(); resident() > size/8 || !s.Read([16]byte{}, 0, got, 0, nil) || !bytes.Equal(got, p) {
		t.Errorf("%d bytes are left, and the block has %x", resident(), got[:4])
	}
}
