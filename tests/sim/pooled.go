package main

import (
	"cmp"
	"errors"
	"slices"
	"time"

	"github.com/cardd/cardd/internal/leaf/fault"
)

// What a stack does otherwise when its layers lie on a device.

// openHandles shuts former owners out, and opens the layers. Only the catalog keeps two owners apart.
func (s *stack) openHandles(then func(error)) {
	p, late := s.p, false
	if p.stuck(s.layers[0].ID) {
		then(fault.ErrStalled)
		return
	}
	then = once(then)
	p.after(8*time.Second, func() {
		late = true
		then(fault.ErrStalled)
	})
	p.spawn(func() {
		var handles []*handle
		writer, err := p.attached()
		if err == nil {
			err = writer.fence(s.layers[0].ID)
		}
		for i := 0; i < len(s.layers) && err == nil; i, writer = i+1, nil {
			var f *handle
			f, err = p.openFile(addressOf(s.layers[i]), writer)
			handles = append(handles, f)
		}
		if err = cmp.Or(err, s.lost); err != nil || late {
			closeAll(handles)
		} else {
			s.handles, s.locked, handles[0].owner = handles, s.chain[:1], s
			s.chain[0].openedIn = max(s.chain[0].openedIn, s.term)
		}
		then(err)
	})
}

func closeAll(handles []*handle) {
	for _, f := range handles {
		f.close()
	}
}

// through is io for a call on the handles, which may take many steps.
func (s *stack) through(writes bool, work func() error, then func(error)) {
	s.guarded(writes, func(ended func(error)) { s.p.spawn(func() { ended(work()) }) }, then)
}

func readChain(handles []*handle, block int) (value, error) {
	for _, f := range handles {
		if c, err := f.read(block); err != nil || c.held {
			return c.value, err
		}
	}
	return unreadable, nil
}

// exposing reports whether a write is under way that no successor could shut out.
func (s *stack) exposing() bool {
	return s.handles != nil && !s.p.w.device.reserves && slices.ContainsFunc(s.waiting, func(c *guardedCall) bool { return c.writes })
}

// keepChurning uses the part of the top layer that the volume's blocks leave.
func (s *stack) keepChurning(last error) {
	s.p.after(s.p.w.breather(last), func() {
		if s.serving != s {
			return
		}
		if !s.leased() {
			s.keepChurning(nil)
			return
		}
		writes, work := s.handles[0].anyCall(blocks)
		s.inside++
		s.through(writes, work, func(err error) {
			s.exit()
			s.keepChurning(err)
		})
	})
}

// breather is the pause after such a call. After a failure it may outlast the sweep of what that left.
func (w *world) breather(last error) time.Duration {
	if errors.Is(last, errMedium) && w.chance(50) {
		return grace + 4*poolTick
	}
	return w.between(0, 2*time.Second) >> w.rand.IntN(3)
}

// anyCall picks a read, a write or a trim of the blocks from first on. The audit checks what they find.
func (f *handle) anyCall(first int) (writes bool, call func() error) {
	w := f.p.w
	block := first + w.rand.IntN(fileBlocks-first)
	switch {
	case w.device.resting || slices.Contains(f.trimmed[:], true) && w.chance(60):
		return true, f.tidy
	case w.chance(40):
		return true, func() error { return f.write(block, cell{held: true, value: value(w.rand.Uint32N(1000))}) }
	case w.chance(50):
		return false, func() error {
			_, err := f.read(block)
			return err
		}
	}
	return true, func() error { return f.trim(block / extentBlocks) }
}
