package layer

import (
	"context"
	"errors"
	"time"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/internal/core/layering"
	"github.com/cardd/cardd/internal/leaf/wake"
)

// closeTidyLimit is for how long a close begins to give back the extents of recent trims.
const closeTidyLimit = 200 * time.Millisecond

// thin is a file of a pool on a device.
type thin interface {
	// Untidy reports whether a trim may have emptied an extent, and Tidy gives some such back.
	Untidy() bool
	Tidy() error
	// Spend repeats work with extents of the pool's reserve.
	Spend(work func() error) error
}

func (g *guard) untidy() bool {
	file, ok := g.file.(thin)
	return ok && g.trouble() == nil && file.Untidy()
}

// tidy is a write like any other, so that none is on its way when another owner follows.
func (g *guard) tidy(limit time.Duration) {
	for start := time.Now(); g.untidy() && time.Since(start) < limit; time.Sleep(limit / 10) {
		if _, err := g.once(reshaping, g.file.(thin).Tidy); err != nil {
			return // the next tick tries again
		}
	}
}

// tidyBriefly is best effort: an extent that stays holds zeros, and the layer uses it again.
func (g *guard) tidyBriefly() {
	if !g.untidy() {
		return
	}
	done := make(chan struct{})
	go func() {
		defer close(done)
		g.tidy(closeTidyLimit)
	}()
	wake.Pause(context.Background(), done, closeLimit)
}

// withReserve repeats a trim or a flush that has failed because the pool is full.
func (i *image) withReserve(err error, again func() error) error {
	if !errors.Is(err, backend.ErrNoSpace) {
		return err
	}
	if file, ok := i.guard().file.(thin); ok {
		i.spending.Lock()
		defer i.spending.Unlock()
		return file.Spend(again)
	}
	return err
}

// frugally runs a step of a merge. A few may use the pool's reserve, since a merge gives back more.
func (i *image) frugally(step func() error) error {
	i.spending.RLock()
	err := step()
	i.spending.RUnlock()
	if errors.Is(err, backend.ErrNoSpace) && i.borrowed.Add(1) <= layering.SmallRoom/copyStep {
		return i.withReserve(err, step)
	}
	return err
}
