package extents

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
)

// Version is that of the whole format on the device.
const Version = 1

const (
	magic = "CARDPOOL"
	// LastingBytes is how much of a superblock never changes.
	LastingBytes = 32
	// MaxName bounds the name of a file, and maxCluster the ID of a cluster.
	MaxName, maxCluster = 255, 64

	sumAt            = sectorSize - 4
	entriesPerSector = sumAt / 4
	// MapEntries is how many extents one page lists.
	MapEntries = PageSize / sectorSize * entriesPerSector
)

var (
	// ErrNotPool means that there is no superblock.
	ErrNotPool = errors.New("it is not a pool")
	// ErrNewer means that a later release made the pool.
	ErrNewer = errors.New("it was made by a newer cardd; upgrade this one")
	// ErrDamaged means that a sector is not what was written there.
	ErrDamaged = errors.New("it is damaged")

	be         = binary.BigEndian
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
)

// ID is the random identity of a pool or a file.
type ID [16]byte

func (id ID) String() string { return fmt.Sprintf("%x", id[:]) }

// A power cut leaves each sector old or new, so each has a checksum of its own.
// That covers its owner and its place too, so that no sector can pass for another.
func checksum(sector []byte, owner ID, place uint64) uint32 {
	return crc32.Update(crc32.Checksum(be.AppendUint64(owner[:], place), castagnoli), castagnoli, sector[:sumAt])
}

func seal(sector []byte, owner ID, place uint64) {
	be.PutUint32(sector[sumAt:], checksum(sector, owner, place))
}

func sealed(sector []byte, owner ID, place uint64) bool {
	return len(sector) >= sectorSize && be.Uint32(sector[sumAt:]) == checksum(sector, owner, place)
}

// Blank reports whether p is all zeros.
func Blank(p []byte) bool { return len(p) == 0 || p[0] == 0 && bytes.Equal(p[:len(p)-1], p[1:]) }

// Superblock names a pool.
type Superblock struct {
	Geometry
	ID ID
	// Cluster is empty until one uses the pool.
	Cluster string
}

// Encode returns its page.
func (s Superblock) Encode() []byte {
	page := make([]byte, PageSize)
	copy(page, magic)
	be.PutUint32(page[8:], Version)
	be.PutUint32(page[12:], uint32(s.ExtentSize))
	copy(page[16:], s.ID[:])
	be.PutUint32(page[32:], s.Extents)
	be.PutUint32(page[36:], uint32(copy(page[40:40+maxCluster], s.Cluster)))
	seal(page, ID{}, 0)
	return page
}

// DecodeSuperblock is the inverse of Encode.
func DecodeSuperblock(page []byte) (Superblock, error) {
	switch {
	case !bytes.HasPrefix(page, []byte(magic)):
		return Superblock{}, ErrNotPool
	case !sealed(page, ID{}, 0):
		return Superblock{}, ErrDamaged
	case be.Uint32(page[8:]) > Version:
		return Superblock{}, ErrNewer
	}
	s, length := Superblock{Geometry: Geometry{int64(be.Uint32(page[12:])), be.Uint32(page[32:])}, ID: ID(page[16:])}, be.Uint32(page[36:])
	if be.Uint32(page[8:]) == 0 || s.ExtentSize != smallExtent && s.ExtentSize != largeExtent || s.Extents == 0 || length > maxCluster {
		return Superblock{}, ErrDamaged
	}
	s.Cluster = string(page[40:][:length])
	return s, nil
}

// EncodeSeat returns the page on which a node notes the ledger's Serial.
func EncodeSeat(pool ID, seat uint32, serial uint64) []byte {
	return encodeNumbers(pool, MaxSlots+uint64(seat), serial)
}

// DecodeSeat gives 0 for a seat that is unused or damaged.
func DecodeSeat(pool ID, seat uint32, page []byte) (serial uint64) {
	if !sealed(page, pool, MaxSlots+uint64(seat)) {
		return 0
	}
	return be.Uint64(page)
}

func encodeNumbers(owner ID, place uint64, numbers ...uint64) []byte {
	page := make([]byte, PageSize)
	for i, n := range numbers {
		be.PutUint64(page[8*i:], n)
	}
	seal(page, owner, place)
	return page
}

// Kind says what a file holds.
type Kind uint8

// The kinds of file.
const (
	Vacant Kind = iota
	Layer
	Description
)

// Slot is the entry of a file in the pool. The zero Slot is vacant.
type Slot struct {
	Kind Kind
	// Removed says that the file is being taken apart.
	Removed bool
	// Head is the extent in which its map begins.
	Head uint32
	File ID
	Name string
}

const flagRemoved = 1

// Encode returns the page of slot number n.
func (s Slot) Encode(pool ID, n uint32) []byte {
	page := make([]byte, PageSize)
	if s.Kind == Vacant {
		return page
	}
	if page[0] = byte(s.Kind); s.Removed {
		page[1] |= flagRemoved
	}
	be.PutUint32(page[4:], s.Head)
	copy(page[16:], s.File[:])
	page[2] = byte(copy(page[32:32+MaxName], s.Name))
	seal(page, pool, uint64(n))
	return page
}

// DecodeSlot is the inverse of Encode.
func DecodeSlot(pool ID, n uint32, page []byte) (Slot, error) {
	if len(page) >= sectorSize && Blank(page[:sectorSize]) {
		return Slot{}, nil
	}
	if !sealed(page, pool, uint64(n)) {
		return Slot{}, ErrDamaged
	}
	s := Slot{
		Kind: Kind(page[0]), Removed: page[1]&flagRemoved != 0,
		Head: be.Uint32(page[4:]), File: ID(page[16:]), Name: string(page[32:][:page[2]]),
	}
	if s.Kind != Layer && s.Kind != Description || page[1] > flagRemoved || s.Head == 0 {
		return Slot{}, ErrDamaged
	}
	return s, nil
}

// Header is the first page of a file.
type Header struct {
	Size int64
	// Merges counts the beginnings and the ends of merges that wrote it.
	Merges uint64
}

// Encode returns the page.
func (h Header) Encode(file ID) []byte {
	return encodeNumbers(file, HeaderPage, uint64(h.Size), h.Merges)
}

// DecodeHeader is the inverse of Encode.
func (g Geometry) DecodeHeader(file ID, page []byte) (Header, error) {
	if !sealed(page, file, HeaderPage) || be.Uint64(page) > uint64(g.MaxFile()) {
		return Header{}, ErrDamaged
	}
	return Header{int64(be.Uint64(page)), be.Uint64(page[8:])}, nil
}

// Map is a page of extents. Extent 0 is always a table, and so stands for a hole.
type Map [MapEntries]uint32

// Encode returns it as page n of a file's map.
func (m *Map) Encode(file ID, n int64) []byte {
	page := make([]byte, PageSize)
	for i := range PageSize / sectorSize {
		sector := page[i*sectorSize:]
		for j, extent := range m[i*entriesPerSector:][:entriesPerSector] {
			be.PutUint32(sector[4*j:], extent)
		}
		seal(sector, file, uint64(n)*PageSize/sectorSize+uint64(i))
	}
	return page
}

// DecodeMap is the inverse of Encode.
func (g Geometry) DecodeMap(file ID, n int64, page []byte) (*Map, error) {
	if len(page) < PageSize {
		return nil, ErrDamaged
	}
	m := new(Map)
	for i := range PageSize / sectorSize {
		sector := page[i*sectorSize:]
		if !sealed(sector, file, uint64(n)*PageSize/sectorSize+uint64(i)) {
			return nil, ErrDamaged
		}
		for j := range entriesPerSector {
			extent := be.Uint32(sector[4*j:])
			if extent != 0 && extent < MaxSlots && extent%g.PagesPerExtent() == 0 { // a table
				return nil, ErrDamaged
			}
			m[i*entriesPerSector+j] = extent
		}
	}
	return m, nil
}

// Extents is the set that it lists.
func (m *Map) Extents() Runs { return Of(m[:]...).Minus(Span(0, 1)) }
