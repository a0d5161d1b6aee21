package transfer

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/cardd/cardd/internal/testkit/memdisk"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func goOn(_, _ int64) error { return nil }

func encode(t testing.TB, disk Readable) []byte {
	var stream bytes.Buffer
	e := NewEncoder(&stream)
	must(t, Send(e, Scan(disk), goOn))
	must(t, e.Finish(nil))
	return stream.Bytes()
}

func decode(stream []byte) (*memdisk.Disk, error) {
	image, err := Decode(bytes.NewReader(stream))
	if err != nil {
		return nil, err
	}
	disk := memdisk.New(image.Size())
	return disk, Fill(disk, image, goOn)
}

func contents(t testing.TB, disk *memdisk.Disk) []byte {
	data := make([]byte, disk.Size())
	must(t, disk.Read(data, 0))
	return data
}

func TestAnImageSurvivesTheStream(t *testing.T) {
	for seed := range uint64(40) {
		random := rand.New(rand.NewPCG(seed, 0))
		disk := memdisk.New(1 + random.Int64N(5<<20))
		for range random.IntN(12) {
			off := random.Int64N(disk.Size())
			length := 1 + random.Int64N(min(disk.Size()-off, 1<<random.IntN(22)))
			must(t, disk.Write(bytes.Repeat([]byte{byte(random.IntN(3))}, int(length)), off))
		}
		want := contents(t, disk)
		got, err := decode(encode(t, disk))
		must(t, err)
		plain := memdisk.New(disk.Size())
		must(t, Fill(plain, Plain(bytes.NewReader(want), disk.Size()), goOn))
		if !bytes.Equal(contents(t, got), want) || !bytes.Equal(contents(t, plain), want) {
			t.Fatalf("seed %d: a copy differs", seed)
		}
	}
}

func TestZerosAreNotSent(t *testing.T) {
	disk := memdisk.New(64 << 20)
	data := make([]byte, 8<<20)
	data[3<<20+holeUnit] = 1
	must(t, disk.Write(data, 0))
	if sent := len(encode(t, disk)); sent > holeUnit+1000 || disk.BytesRead() != 8<<20 {
		t.Errorf("%d bytes were read and %d sent", disk.BytesRead(), sent)
	}
}

// golden is the stream of docs/api.md for 9 bytes with "ab" at offset 1 and "c" at offset 5.
const golden = "CARDDIM\x01" +
	"\x00\x00\x00\x01\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x09\x0a\x10\x79\x43" +
	"\x00\x00\x00\x02\x00\x00\x00\x02\x00\x00\x00\x00\x00\x00\x00\x01\x61\x62\x91\xb1\xf0\x3b" +
	"\x00\x00\x00\x02\x00\x00\x00\x01\x00\x00\x00\x00\x00\x00\x00\x05\x63\x1c\x71\x27\xdc" +
	"\x00\x00\x00\x03\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x00\x09\x8d\x80\x88\x76"

func small(t testing.TB, failure error) []byte {
	var stream bytes.Buffer
	e := NewEncoder(&stream)
	must(t, errors.Join(e.Begin(9), e.Write([]byte("ab"), 1), e.Write([]byte("c"), 5), e.Finish(failure)))
	return stream.Bytes()
}

func TestOnlyAWholeStreamEnds(t *testing.T) {
	whole := small(t, nil)
	if disk, err := decode(whole); err != nil || string(contents(t, disk)) != "\x00ab\x00\x00c\x00\x00\x00" || string(whole) != golden {
		t.Fatalf("%q: %v", whole, err)
	}
	const second, third = 8 + 20, 8 + 20 + 22
	bad := [][]byte{append(bytes.Clone(whole), 0), append(bytes.Clone(whole[:second]), whole[third:]...)}
	for i := range whole {
		flipped := bytes.Clone(whole)
		flipped[i] ^= 0x10
		bad = append(bad, whole[:i], flipped)
	}
	for _, stream := range bad {
		if _, err := decode(stream); err == nil {
			t.Errorf("%q was accepted", stream)
		}
	}
	for _, length := range []int{8, 10} {
		if Fill(memdisk.New(9), Plain(bytes.NewReader(make([]byte, length)), 9), goOn) == nil {
			t.Errorf("%d plain bytes passed for 9", length)
		}
	}
}

func TestTheSendersFailureArrives(t *testing.T) {
	if _, err := decode(small(t, io.EOF)); err == nil || err.Error() != "EOF" {
		t.Errorf("got %v", err)
	}
	var stream bytes.Buffer
	e := NewEncoder(&stream)
	must(t, e.Begin(9))
	must(t, e.Finish(e.Begin(9)))
	if _, err := decode(stream.Bytes()); !errors.Is(err, ErrAgain) {
		t.Errorf("after a second beginning: %v", err)
	}
}

func TestADisksFailureEndsTheCopy(t *testing.T) {
	for _, failing := range []int{0, 1} {
		disks := []*memdisk.Disk{memdisk.New(8 << 20), memdisk.New(8 << 20)}
		must(t, disks[0].Write([]byte{1}, 8<<20-1))
		disks[failing].SetHook(func(memdisk.Op, int64, int64) error { return io.EOF })
		if err := Fill(disks[1], Scan(disks[0]), goOn); err == nil || !strings.Contains(err.Error(), "EOF") {
			t.Errorf("disk %d failed, and the copy gave %v", failing, err)
		}
	}
}

// FuzzDecode takes the bytes as they are, and also as frames with good checksums.
func FuzzDecode(f *testing.F) {
	f.Add(small(f, nil), uint32(2), int64(7), int64(9))
	f.Add(small(f, io.EOF), uint32(3), int64(-1), int64(1<<63-1))
	f.Add([]byte("x"), uint32(2), int64(3), int64(4))
	f.Fuzz(func(t *testing.T, data []byte, kind uint32, number, size int64) {
		var framed bytes.Buffer
		e := NewEncoder(&framed)
		must(t, errors.Join(e.Begin(size), e.frame(kindData, 1, []byte{1}), e.frame(kind, number, data), e.Finish(nil)))
		for _, stream := range [][]byte{data, framed.Bytes()} {
			image, err := Decode(bytes.NewReader(stream))
			if err != nil {
				continue
			}
			var end int64
			_ = pump(image, 1, goOn, func(p []byte, off int64) error {
				if off < end || int64(len(p)) > image.Size()-off {
					t.Errorf("%d bytes at %d, after %d of %d", len(p), off, end, image.Size())
				}
				end = off + int64(len(p))
				return nil
			})
		}
	})
}
