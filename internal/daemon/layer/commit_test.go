package layer

import (
	"errors"
	"math/rand/v2"
	"sync/atomic"
	"testing"
)

func TestAnEarlyFlushStandsOnlyForTheWritesBeforeIt(t *testing.T) {
	var c commits
	var written, durable, early atomic.Int64
	flush := func() error {
		durable.Store(written.Load())
		return nil
	}
	rng := rand.New(rand.NewPCG(1, 1))
	for range 500 {
		for range 1 + rng.IntN(10)/9 {
			c.wait()
			written.Add(1)
			c.changed(func() error {
				early.Add(1)
				return flush()
			})
		}
		if must(t, c.flush(flush)); durable.Load() != written.Load() {
			t.Fatalf("%d of %d writes are durable", durable.Load(), written.Load())
		}
	}
	if early.Load() == 0 {
		t.Error("no flush began early")
	}
}

func TestAnEarlyFlushReportsItsFailure(t *testing.T) {
	c, failure := commits{streak: commitStreak}, errors.New("failed")
	c.changed(func() error { return failure })
	if err := c.flush(func() error { return nil }); !errors.Is(err, failure) {
		t.Errorf("got %v", err)
	}
}
