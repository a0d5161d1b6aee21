package extents

import (
	"errors"
	"slices"
	"testing"
)

var (
	somePool, someFile = ID{1}, ID{2}
	someGeometry       = GeometryFor(1 << 30)
	someSuperblock     = Superblock{someGeometry, somePool, "cluster"}
	someSlot           = Slot{Kind: Layer, Removed: true, Head: 7, File: someFile, Name: "3/db-12345678"}
	someMap            = &Map{0: 5, MapEntries - 1: 1 << 31}
)

// decoders each report whether a page gives what was encoded.
var decoders = []struct {
	page    []byte
	sectors int
	decode  func([]byte) (bool, error)
}{
	{someSuperblock.Encode(), 1, func(p []byte) (bool, error) { s, err := DecodeSuperblock(p); return s == someSuperblock, err }},
	{someSlot.Encode(somePool, 3), 1, func(p []byte) (bool, error) { s, err := DecodeSlot(somePool, 3, p); return s == someSlot, err }},
	{Header{77, 3}.Encode(someFile), 1, func(p []byte) (bool, error) {
		n, err := someGeometry.DecodeHeader(someFile, p)
		return n == Header{77, 3}, err
	}},
	{someMap.Encode(someFile, 2), 8, func(p []byte) (bool, error) {
		m, err := someGeometry.DecodeMap(someFile, 2, p)
		return err == nil && *m == *someMap, err
	}},
}

func TestEveryByteIsChecked(t *testing.T) {
	for i, d := range decoders {
		if same, err := d.decode(d.page); !same || err != nil {
			t.Fatalf("page %d does not come back: %v", i, err)
		}
		for at := range d.sectors * sectorSize {
			page := slices.Clone(d.page)
			page[at] ^= 0x10
			if _, err := d.decode(page); err == nil {
				t.Fatalf("page %d passes with byte %d changed", i, at)
			}
		}
	}
}

func TestNoSectorPassesForAnother(t *testing.T) {
	_, otherSlot := DecodeSlot(somePool, 4, someSlot.Encode(somePool, 3))
	_, otherPool := DecodeSlot(ID{9}, 3, someSlot.Encode(somePool, 3))
	_, otherPage := someGeometry.DecodeMap(someFile, 3, someMap.Encode(someFile, 2))
	_, otherFile := someGeometry.DecodeMap(ID{9}, 2, someMap.Encode(someFile, 2))
	_, table := someGeometry.DecodeMap(someFile, 2, (&Map{256}).Encode(someFile, 2))
	for i, err := range []error{otherSlot, otherPool, otherPage, otherFile, table} {
		if !errors.Is(err, ErrDamaged) {
			t.Errorf("case %d: %v", i, err)
		}
	}
	if DecodeSeat(somePool, 1, EncodeSeat(somePool, 1, 8)) != 8 || DecodeSeat(somePool, 2, EncodeSeat(somePool, 1, 8)) != 0 {
		t.Error("seats are mixed up")
	}
}

func TestALaterVersionIsRefused(t *testing.T) {
	page := someSuperblock.Encode()
	be.PutUint32(page[8:], Version+1)
	seal(page, ID{}, 0)
	if _, err := DecodeSuperblock(page); !errors.Is(err, ErrNewer) {
		t.Fatal(err)
	}
}

// FuzzPages mends the checksums too, so that it gets past them.
func FuzzPages(f *testing.F) {
	for _, d := range decoders {
		f.Add(d.page)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		for _, d := range decoders {
			_, _ = d.decode(data)
		}
		page := append(slices.Clone(data), make([]byte, PageSize)...)[:PageSize]
		seal(page, ID{}, 0)
		if s, err := DecodeSuperblock(page); err == nil {
			if again, err := DecodeSuperblock(s.Encode()); again != s || err != nil || s.SlotOffset(s.Slots()-1) >= s.Offset(s.Extents) {
				t.Fatalf("%+v: %v", s, err)
			}
		}
		seal(page, somePool, 3)
		if s, err := DecodeSlot(somePool, 3, page); err == nil {
			if again, err := DecodeSlot(somePool, 3, s.Encode(somePool, 3)); again != s || err != nil {
				t.Fatalf("%+v: %v", s, err)
			}
		}
		seal(page, someFile, HeaderPage)
		if h, err := someGeometry.DecodeHeader(someFile, page); err == nil && (h.Size < 0 || someGeometry.MapPages(h.Size) > (MapEntries+1)*256) {
			t.Fatalf("a size of %d", h.Size)
		}
		for i := range PageSize / sectorSize {
			seal(page[i*sectorSize:], someFile, uint64(16+i))
		}
		if m, err := someGeometry.DecodeMap(someFile, 2, page); err == nil && (!slices.Equal(m.Encode(someFile, 2), page) || len(m.Extents().Within(someGeometry.Tables())) > 0) {
			t.Fatal("a map changed, or has a table")
		}
	})
}
