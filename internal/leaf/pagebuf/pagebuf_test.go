package pagebuf

import (
	"bytes"
	"sync"
	"testing"
)

func TestBuffersAreAlignedAndAHeaderDoesNotDoubleThem(t *testing.T) {
	for size, want := range map[int]int{
		0: Align, Align: Align, Align + 1: 2 * Align, 2*Align + 1: 4 * Align,
		1 << 17: 1 << 17, 1<<17 + 1: 1<<17 + Slack, 1<<17 + Slack: 1<<17 + Slack, 1<<17 + Slack + 1: 1 << 18,
	} {
		b := Get(size)
		if len(b.Bytes) != size || cap(b.Bytes) != want || Capacity(size) != want || Address(b.Bytes[:1])%Align != 0 {
			t.Errorf("for %d bytes: %d of %d at %#x, want room for %d", size, len(b.Bytes), cap(b.Bytes), Address(b.Bytes), want)
		}
		b.Release()
	}
}

func TestGrowingKeepsTheBytes(t *testing.T) {
	var b *Buffer
	var want []byte
	for i := range 100 {
		piece := bytes.Repeat([]byte{byte(i)}, 999)
		b = b.Grown(len(piece))
		b.Bytes, want = append(b.Bytes, piece...), append(want, piece...)
	}
	if !bytes.Equal(b.Bytes, want) || Address(b.Bytes) != Address(b.memory) {
		t.Error("the bytes changed, or left the buffer's memory")
	}
}

func TestMisuseOfAReleasedBufferShows(t *testing.T) {
	if !poisoning {
		t.Skip("needs -race or -tags cardd_poison")
	}
	panics := func(do func()) (panicked bool) {
		defer func() { panicked = recover() != nil }()
		do()
		return false
	}
	b := Get(3 * Align)
	b.pool = new(sync.Pool) // no other test may get it
	stale := b.Bytes
	clear(stale)
	if b.Release(); bytes.Contains(stale, []byte{0}) {
		t.Error("its content is still there")
	}
	if !panics(b.Release) {
		t.Error("a second release went unnoticed")
	}
	if stale[Align] = 1; !panics(b.checkPoison) {
		t.Error("a late write went unnoticed")
	}
}
