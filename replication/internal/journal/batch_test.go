package journal

import (
	"bytes"
	"encoding/binary"
	"reflect"
	"testing"

	"pgregory.net/rapid"

	"github.com/cardd/cardd/internal/testkit/memdisk"
	"github.com/cardd/cardd/replication/internal/records"
	"github.com/cardd/cardd/replication/internal/shelf"
)

const span = 200

var anyExtent = rapid.Custom(func(t *rapid.T) extent {
	off := rapid.Int64Range(0, span-1).Draw(t, "off")
	e := extent{off: off, end: rapid.Int64Range(off+1, span).Draw(t, "end")}
	if rapid.Bool().Draw(t, "write") {
		e.data = rapid.SliceOfN(rapid.Byte(), int(e.end-off), int(e.end-off)).Draw(t, "data")
	}
	return e
})

var testKey, _ = records.Cipher(make([]byte, 32))

// fetched is how a holder returns a batch.
func fetched(b batch) []byte {
	sealed := b.request(nil, 1, testKey)[shelf.HeaderSize:]
	return append(binary.BigEndian.AppendUint32(nil, uint32(len(sealed))), sealed...)
}

func TestExtentsAreTheNetEffect(t *testing.T) {
	rapid.Check(t, func(rt *rapid.T) {
		want, got, disk := bytes.Repeat([]byte{7}, span), make([]byte, span), memdisk.New(512)
		must(t, disk.Write(want, 0))
		var x extents
		for _, e := range rapid.SliceOf(anyExtent).Draw(rt, "changes") {
			x = x.with(e)
			e.paint(want, 0)
		}
		for i := 1; i < len(x); i++ {
			if x[i].off < x[i-1].end {
				rt.Fatalf("they overlap: %v", x)
			}
		}
		must(t, x.destage(t.Context(), disk))
		if must(t, disk.Read(got, 0)); !bytes.Equal(got, want) {
			rt.Fatalf("the disk holds %v, want %v", got, want)
		}
	})
}

func TestABatchOpensOnlyUnchangedAndInItsPlace(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		b := batch{number: 9, flushed: 4, changes: rapid.SliceOfN(anyExtent, 1, 5).Draw(t, "changes")}
		if got, err := openBatches(fetched(b), 9, testKey); err != nil || !reflect.DeepEqual(got, []batch{b}) {
			t.Fatalf("got %v, %v", got, err)
		}
		if _, err := openBatches(fetched(b), 8, testKey); err == nil {
			t.Fatal("it opened under another number")
		}
		p := fetched(b)
		p[rapid.IntRange(0, len(p)-1).Draw(t, "byte")] ^= 1
		if _, err := openBatches(p, 9, testKey); err == nil {
			t.Fatal("it opened with a wrong byte")
		}
	})
}

func FuzzBatch(f *testing.F) {
	p := fetched(batch{number: 2, flushed: 1, changes: []extent{{0, 2, []byte("ab")}, {5, 9, nil}}})
	plain, _ := testKey.Open(nil, nonce(2), p[4:], nil)
	f.Add(p)
	f.Add(plain)
	f.Fuzz(func(t *testing.T, p []byte) {
		if batches, err := openBatches(bytes.Clone(p), 2, testKey); err == nil && len(batches) == 0 {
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
