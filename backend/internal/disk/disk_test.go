package disk

import (
	"bytes"
	"errors"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"pgregory.net/rapid"

	"github.com/cardd/cardd/internal/leaf/pagebuf"
)

// strictMedium refuses whatever breaks its alignment.
type strictMedium struct {
	Alignment
	data []byte
}

func (m *strictMedium) check(p []byte, off int64) error {
	if off%m.Block != 0 || int64(len(p))%m.Block != 0 || pagebuf.Address(p)%m.Memory != 0 {
		return errors.New("unaligned request")
	}
	return nil
}

func (m *strictMedium) ReadAligned(p []byte, off int64) error {
	copy(p, m.data[off:])
	return m.check(p, off)
}

func (m *strictMedium) WriteAligned(p []byte, off int64) error {
	copy(m.data[off:], p)
	return m.check(p, off)
}

func (m *strictMedium) ZeroAligned(off, length int64) error {
	if (off|length)%m.Hole != 0 {
		return errors.New("unaligned hole")
	}
	clear(m.data[off : off+length])
	return nil
}

func TestAlignerChangesExactlyTheRange(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		const size = 1 << 15
		block := int64(1) << rapid.IntRange(0, 12).Draw(t, "block")
		model := bytes.Repeat([]byte{0xff}, size)
		m := &strictMedium{Alignment{block, block, 2 * block}, bytes.Clone(model)}
		a := NewAligner(m, m.Alignment)
		for step := range byte(10) {
			off := rapid.Int64Range(0, size).Draw(t, "off")
			part := model[off:][:rapid.Int64Range(0, size-off).Draw(t, "length")]
			var err error
			if clear(part); rapid.Bool().Draw(t, "trim") {
				err = a.Trim(off, int64(len(part)))
			} else {
				copy(part, bytes.Repeat([]byte{step + 1}, len(part)))
				err = a.Write(part, off)
			}
			got := make([]byte, size-off/2)
			if err := errors.Join(err, a.Read(got, off/2)); err != nil || !bytes.Equal(m.data, model) || !bytes.Equal(got, model[off/2:]) {
				t.Fatalf("step %d went wrong: %v", step, err)
			}
		}
	})
}

// slowMedium is all one page, and pauses in the middle of each request.
type slowMedium struct {
	mu   sync.Mutex
	data [4096]byte
}

func (m *slowMedium) move(to, from []byte, pause time.Duration) error {
	for _, half := range []int{0, len(to) / 2} {
		m.mu.Lock()
		copy(to[half:][:len(to)/2], from[half:])
		m.mu.Unlock()
		time.Sleep(pause)
	}
	return nil
}

func (m *slowMedium) ReadAligned(p []byte, _ int64) error {
	return m.move(p, m.data[:], time.Second)
}

func (m *slowMedium) WriteAligned(p []byte, _ int64) error {
	return m.move(m.data[:], p, time.Second/4)
}

func (m *slowMedium) ZeroAligned(off, length int64) error {
	return m.WriteAligned(make([]byte, length), off)
}

func TestReadIsNeverTornByAChange(t *testing.T) {
	const page = 4096
	for name, change := range map[string]func(*Aligner) error{
		"write":         func(a *Aligner) error { return a.Write(make([]byte, page), 0) },
		"partial write": func(a *Aligner) error { return a.Write(make([]byte, page-1), 0) },
		"trim":          func(a *Aligner) error { return a.Trim(0, page) },
	} {
		for lead := -3 * time.Second; lead < 5*time.Second; lead += time.Second / 5 {
			synctest.Test(t, func(t *testing.T) {
				m := &slowMedium{data: [page]byte(bytes.Repeat([]byte{1}, page))}
				a, got := NewAligner(m, Alignment{page, 1, page}), make([]byte, page)
				changed := make(chan error)
				time.AfterFunc(max(0, -lead), func() { changed <- change(a) })
				time.Sleep(lead)
				if err := errors.Join(a.Read(got, 0), <-changed); err != nil || got[0] != got[page-2] {
					t.Errorf("a read %v after a %s has old and new bytes: %v", lead, name, err)
				}
			})
		}
	}
}

func TestFlushGroupCoversEarlierWrites(t *testing.T) {
	var flushes FlushGroup
	var written, durable atomic.Int64
	var group sync.WaitGroup
	for range 16 {
		group.Go(func() {
			for range 200 {
				mine := written.Add(1)
				err := flushes.Do(func() error {
					durable.Store(written.Load())
					return nil
				})
				if err != nil || durable.Load() < mine {
					t.Errorf("write %d is not durable: %v", mine, err)
				}
			}
		})
	}
	group.Wait()
}

// thinMedium cannot punch holes, and records the pages that are written.
type thinMedium struct {
	strictMedium
	filled map[int64]bool
}

func (m *thinMedium) ZeroAligned(int64, int64) error { return errors.ErrUnsupported }

func (m *thinMedium) WriteAligned(p []byte, off int64) error {
	for at := RoundDown(off, pagebuf.Align); at < off+int64(len(p)); at += pagebuf.Align {
		m.filled[at] = true
	}
	return m.strictMedium.WriteAligned(p, off)
}

func TestTrimNeverFillsAThinMedium(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		const size = bounceSize + 1<<16
		block := int64(1) << rapid.IntRange(0, 12).Draw(t, "block")
		model, used := make([]byte, size), map[int64]bool{}
		for _, at := range rapid.SliceOf(rapid.Int64Range(0, size-1)).Draw(t, "data") {
			model[at], used[RoundDown(at, pagebuf.Align)] = 1, true
		}
		m := &thinMedium{strictMedium{Alignment{block, block, block}, bytes.Clone(model)}, map[int64]bool{}}
		off := rapid.Int64Range(0, size).Draw(t, "off")
		length := size - off - rapid.Int64Range(0, size-off).Draw(t, "spared")
		clear(model[off:][:length])
		if err := NewAligner(m, m.Alignment).Trim(off, length); err != nil || !bytes.Equal(m.data, model) {
			t.Fatalf("the trim went wrong: %v", err)
		}
		for at := range m.filled {
			if !used[at] {
				t.Fatalf("the hole at %d was filled", at)
			}
		}
	})
}
