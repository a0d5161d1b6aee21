package layer

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"testing"
)

func TestBouncesNeverShareMemory(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 1))
	held := map[byte]bounce{}
	giveBack := func(tag byte) {
		if b := held[tag]; bytes.Count(b.bytes, []byte{tag}) != len(b.bytes) {
			t.Fatalf("a buffer of %d bytes was overwritten", len(b.bytes))
		}
		held[tag].release()
		delete(held, tag)
	}
	for range 400 {
		tag := byte(rng.IntN(60))
		if _, ok := held[tag]; ok {
			giveBack(tag)
		}
		held[tag] = newBounce(1 + rng.IntN(1<<(15+rng.IntN(8))))
		copy(held[tag].bytes, bytes.Repeat([]byte{tag}, len(held[tag].bytes)))
	}
	for tag := range held {
		giveBack(tag)
	}
	if slices.Contains(huge.taken[:], true) {
		t.Error("memory was not given back")
	}
}
