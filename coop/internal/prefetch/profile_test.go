package prefetch

import (
	"encoding/binary"
	"hash/crc32"
	"os"
	"slices"
	"testing"
)

func record(reads ...Range) []byte {
	var r Recorder
	for _, read := range reads {
		if !r.Add(read, 0) {
			break
		}
	}
	return r.Profile()
}

func TestVersion1ProfileStillReads(t *testing.T) {
	stored, err := os.ReadFile("../../../tests/fixtures/v1/boot.profile")
	if err != nil {
		t.Fatal(err)
	}
	// Reads are rounded to blocks, joined to the one before, and noted once.
	fresh := record(Range{512, 512}, Range{4096, 8192}, Range{1 << 40, 4097}, Range{0, 512}, Range{8192, 8192})
	for _, profile := range [][]byte{stored, fresh} {
		got, err := DecodeProfile(profile)
		if want := []Range{{0, 12288}, {1 << 40, 8192}, {12288, 4096}}; err != nil || !slices.Equal(got, want) {
			t.Fatal(got, err)
		}
	}
	for i := range stored {
		damaged := slices.Clone(stored)
		damaged[i] ^= 2
		if _, err := DecodeProfile(damaged); err == nil {
			t.Errorf("accepted a change of byte %d", i)
		}
	}
}

func TestRecordingEndsAtItsLimits(t *testing.T) {
	for _, reads := range [][]Range{uniform(1, 1<<50, block, 60000), strided(0, 4<<20, 4<<20, 600)} {
		profile := record(reads...)
		ranges, err := DecodeProfile(profile)
		if err != nil || len(profile) > MaxProfile || ranges[len(ranges)-1].End() == reads[len(reads)-1].End() {
			t.Fatal(len(profile), err)
		}
	}
	var r Recorder
	if !r.Add(Range{0, 1}, 0) || r.Add(Range{0, 1}, recordTime+1) {
		t.Fatal("the time limit")
	}
}

func FuzzDecodeProfile(f *testing.F) {
	seed := record(Range{4096, 8192}, Range{1 << 40, 1}, Range{0, 1})
	f.Add(seed[:len(seed)-4])
	f.Fuzz(func(t *testing.T, body []byte) {
		ranges, _ := DecodeProfile(binary.LittleEndian.AppendUint32(slices.Clone(body), crc32.Checksum(body, castagnoli)))
		for _, r := range ranges {
			if r.Off < 0 || r.Length <= 0 || r.End() < 0 {
				t.Fatal(r)
			}
		}
	})
}
