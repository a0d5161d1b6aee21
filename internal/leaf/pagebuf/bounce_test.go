package pagebuf

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"testing"
)

func TestBouncesNeverShareMemory(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 1))
	held := map[byte]Bounce{}
	giveBack := func(tag byte) {
		if b := held[tag]; bytes.Count(b.Bytes, []byte{tag}) != len(b.Bytes) {
			t.Fatalf("a buffer of %d bytes was overwritten", len(b.Bytes))
		}
		held[tag].Release()
		delete(held, tag)
	}
	for range 400 {
		tag := byte(rng.IntN(60))
		if _, ok := held[tag]; ok {
			giveBack(tag)
		}
		held[tag] = NewBounce(1 + rng.IntN(1<<(15+rng.IntN(8))))
		copy(held[tag].Bytes, bytes.Repeat([]byte{tag}, len(held[tag].Bytes)))
	}
	for tag := range held {
		giveBack(tag)
	}
	if slices.Contains(huge.taken[:], true) {
		t.Error("memory was not given back")
	}
}
