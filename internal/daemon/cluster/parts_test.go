package cluster

import (
	"errors"
	"slices"
	"testing"
)

func TestALargeChangeIsMadeInParts(t *testing.T) {
	var done []int
	err := InParts(7, func(from, to int) error {
		if to-from > 2 {
			return ErrLargeChange
		}
		for i := from; i < to; i++ {
			done = append(done, i)
		}
		return nil
	})
	if err != nil || !slices.Equal(done, []int{0, 1, 2, 3, 4, 5, 6}) {
		t.Errorf("got %v, %v", done, err)
	}
	if err := InParts(7, func(int, int) error { return ErrLargeChange }); !errors.Is(err, ErrLargeChange) {
		t.Errorf("an item that is too large by itself: %v", err)
	}
}
