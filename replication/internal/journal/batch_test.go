package journal

import (
	"bytes"
	"encoding/binary"
	"reflect"
	"testing"

	"pgregory.net/rapid"

	core "github.com/cardd/cardd/internal/core/journal"
	"github.com/cardd/cardd/internal/testkit/memdisk"
	"github.com/cardd/cardd/replication/internal/records"
	"github.com/cardd/cardd/replication/internal/shelf"
)

const span = 200

var anyExtent = rapid.Custom(func(t *rapid.T) core.Extent {
	off := rapid.Int64Range(0, span-1).Draw(t, "off")
	e := core.Extent{Off: off, End: rapid.Int64Range(off+1, span).Draw(t, "end")}
	if rapid.Bool().Draw(t, "write") {
		e.Data = rapid.SliceOfN(rapid.Byte(), int(e.End-off), int(e.End-off)).Draw(t, "data")
	}
	return e
})

var testKey, _ = records.Cipher(make([]byte, 32))

// fetched is how a holder returns a batch.
func fetched(b core.Batch) []byte {
	encrypted := appendRequest(nil, b, 1, testKey)[shelf.HeaderSize:]
	return append(binary.BigEndian.AppendUint32(nil, uint32(len(encrypted))), encrypted...)
}

func TestExtentsAreTheNetEffect(t *testing.T) {
	rapid.Check(t, func(rt *rapid.T) {
		want, got, disk := bytes.Repeat([]byte{7}, span), make([]byte, span), memdisk.New(512)
		must(t, disk.Write(want, 0))
		var x core.Extents
		for _, e := range rapid.SliceOf(anyExtent).Draw(rt, "changes") {
			x = x.With(e)
			e.Paint(want, 0)
		}
		for i := 1; i < len(x); i++ {
			if x[i].Off < x[i-1].End {
				rt.Fatalf("they overlap: %v", x)
			}
		}
		must(t, applyAll(t.Context(), disk, x))
		if must(t, disk.Read(got, 0)); !bytes.Equal(got, want) {
			rt.Fatalf("the disk holds %v, want %v", got, want)
		}
	})
}

func TestABatchOpensOnlyUnchangedAndInItsPlace(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		b := core.Batch{Number: 9, Flushed: 4, Changes: rapid.SliceOfN(anyExtent, 1, 5).Draw(t, "changes")}
		if got, err := openBatches(fetched(b), 9, testKey, true); err != nil || !reflect.DeepEqual(got, []core.Batch{b}) {
			t.Fatalf("got %v, %v", got, err)
		}
		if _, err := openBatches(fetched(b), 8, testKey, true); err == nil {
			t.Fatal("it opened under another number")
		}
		p := fetched(b)
		p[rapid.IntRange(0, len(p)-1).Draw(t, "byte")] ^= 1
		if _, err := openBatches(p, 9, testKey, true); err == nil {
			t.Fatal("it opened with a wrong byte")
		}
	})
}

func FuzzBatch(f *testing.F) {
	p := fetched(core.Batch{Number: 2, Flushed: 1, Changes: []core.Extent{{End: 2, Data: []byte("ab")}, {Off: 5, End: 9}}})
	plain, _ := testKey.Open(nil, nonce(2), p[4:], nil)
	f.Add(p)
	f.Add(plain)
	f.Fuzz(func(t *testing.T, p []byte) {
		if batches, err := openBatches(bytes.Clone(p), 2, testKey, true); err == nil && len(batches) == 0 {
			t.Fatal("no batch and no error")
		}
		b, err := parseBatch(p, 2)
		if err != nil {
			return
		}
		if again, _ := testKey.Open(nil, nonce(2), fetched(b)[4:], nil); !bytes.Equal(again, p) {
			t.Fatalf("%x encodes as %x", p, again)
		}
	})
}
