package disk

import (
	"bytes"
	"errors"
	"sync"
	"sync/atomic"
	"testing"

	"pgregory.net/rapid"
)

// strictMedium refuses whatever breaks its alignment.
type strictMedium struct {
	Alignment
	data []byte
}

func (m *strictMedium) check(p []byte, off int64) error {
	if off%m.Block != 0 || int64(len(p))%m.Block != 0 || address(p)%m.Memory != 0 {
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
