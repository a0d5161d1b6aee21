package offheap

import (
	"slices"
	"testing"
)

func TestArenaGivesZerosAndKeepsItsFirstFailure(t *testing.T) {
	var a Arena
	defer a.Free()
	if words := Make[uint64](&a, 1000); len(words) != 1000 || slices.Max(words) != 0 || a.Err() != nil {
		t.Fatalf("%d words, error %v", len(words), a.Err())
	}
	if Make[byte](&a, 1<<60) != nil || Make[byte](&a, 1) != nil || a.Err() == nil {
		t.Error("an exbibyte was reserved, or the failure was forgotten")
	}
}
