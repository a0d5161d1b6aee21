package device

import (
	"errors"
	"testing"
	"time"
)

func TestReadersFollowAMerge(t *testing.T) {
	inWorld(t, 128*mib, func(t *testing.T, w *world) {
		a, b := w.boot("a"), w.boot("b")
		layer := a.create()
		f := a.writer(layer, 16*mib)
		must(t, errors.Join(f.Write(filled(1, mib), 4*mib), f.Flush()))
		busy, idle := b.reader(layer), b.reader(layer)
		for _, r := range []*file{busy, idle} {
			mustHold(t, r, 4*mib, filled(1, 512))
		}
		notice, err := f.BeginMerge()
		must(t, err)
		time.Sleep(notice)
		// The extent that they know goes to another layer, and holes that they know are filled.
		must(t, errors.Join(f.Trim(4*mib, mib), f.Tidy(), f.Write(filled(2, 512), 8*mib), f.Grow(32*mib), f.Write(filled(3, 512), 24*mib)))
		check := func(r *file) {
			mustHold(t, r, 4*mib, filled(0, 512))
			mustHold(t, r, 8*mib, filled(2, 512))
			must(t, r.Refresh())
			mustHold(t, r, 24*mib, filled(3, 512))
		}
		check(busy)
		must(t, errors.Join(f.EndMerge(), f.Close()))
		rest()
		fill(t, b.writer(b.create(), 1<<30), 9)
		check(busy)
		check(idle)
	})
}
