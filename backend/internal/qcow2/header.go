package qcow2

import (
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/cardd/cardd/backend/internal/disk"
)

// Byte offsets in the header, which is big-endian. Version 2 ends at 72.
// Extensions follow (type 4 | length 4 | data, padded to 8), up to type 0.
const (
	atMagic            = 0   // 4 bytes
	atVersion          = 4   // 4
	atBackingOffset    = 8   // 8
	atBackingLength    = 16  // 4
	atClusterBits      = 20  // 4
	atSize             = 24  // 8
	atEncryption       = 32  // 4
	atL1Entries        = 36  // 4
	atL1Offset         = 40  // 8
	atRefTableOffset   = 48  // 8
	atRefTableClusters = 56  // 4
	atSnapshots        = 60  // 4, then their offset, 8
	atIncompatible     = 72  // 8, then compatible features, 8
	atAutoclear        = 88  // 8
	atRefcountOrder    = 96  // 4
	atHeaderLength     = 100 // 4
	atCompression      = 104 // 1, optional

	v2Length = 72
	v3Length = 104
)

const (
	magic = 0x514649fb

	featureDirty        = 1 << 0
	featureCorrupt      = 1 << 1
	featureExternalData = 1 << 2
	featureCompression  = 1 << 3
	featureExtendedL2   = 1 << 4
	// featureLog is cardd's own. It keeps QEMU from reading tables that lag behind the log.
	featureLog = 1 << featureLogBit

	featureLogBit = 62

	extBackingFormat = 0xe2792aca
	extFeatureNames  = 0x6803f857
	extBitmaps       = 0x23852875
	extLog           = 0xca2dd106

	compressionZstd = 1

	// sectorSize is what a power loss never tears.
	sectorSize = 512

	// These limits are QEMU's too.
	maxL1Entries     = 4 << 20
	maxRefTableBytes = 8 << 20
	maxBackingName   = 1023
	maxBackingFormat = 15
)

var be = binary.BigEndian

// ErrNotQcow2 means that a file lacks the magic number.
var ErrNotQcow2 = errors.New("not a qcow2 image")

func corrupt(format string, args ...any) error {
	return fmt.Errorf("the qcow2 image is corrupt: "+format, args...)
}

func unsupported(feature string) error {
	return fmt.Errorf("qcow2 images with %s are not supported; make a plain copy with qemu-img convert", feature)
}

// Info is what an image says of itself.
type Info struct {
	Size          int64
	BackingFile   string
	BackingFormat string
	Subclusters   bool
	Logged        bool
}

// header is the fixed part of the header as stored, and what follows it.
type header struct {
	fixed         []byte
	backingFile   string
	backingFormat string
	log           int64  // the offset of the log's cluster, or 0
	unknown       []byte // extensions that a rewrite must keep
	extensionsEnd int64
}

func (h *header) u32(at int) int64 { return int64(be.Uint32(h.fixed[at:])) }
func (h *header) u64(at int) int64 { return int64(be.Uint64(h.fixed[at:])) }

func (h *header) clusterSize() int64 { return 1 << h.u32(atClusterBits) }
func (h *header) v3() bool           { return h.u32(atVersion) == 3 }

func (h *header) features(at int) uint64 {
	if !h.v3() {
		return 0
	}
	return be.Uint64(h.fixed[at:])
}

func (h *header) extended() bool { return h.features(atIncompatible)&featureExtendedL2 != 0 }

// entrySize is the length of an L2 entry in bytes.
func (h *header) entrySize() int64 {
	if h.extended() {
		return 16
	}
	return 8
}

// tableSpan is how many of the guest's bytes one L2 table maps.
func (h *header) tableSpan() int64 { return h.clusterSize() * h.clusterSize() / h.entrySize() }

func (h *header) compression() byte {
	if len(h.fixed) <= atCompression {
		return 0
	}
	return h.fixed[atCompression]
}

func (h *header) refcountOrder() int64 {
	if !h.v3() {
		return 4
	}
	return h.u32(atRefcountOrder)
}

// l1Entries is how many L2 tables an image of size bytes has room for.
func (h *header) l1Entries(size int64) int64 {
	span := h.tableSpan()
	return size/span + min(size%span, 1)
}

// Inspect reads the header alone.
func Inspect(file disk.Disk) (Info, error) {
	h, err := readHeader(file)
	if err != nil {
		return Info{}, err
	}
	return Info{h.u64(atSize), h.backingFile, h.backingFormat, h.extended(), h.log != 0}, nil
}

// errShort means that the header goes on past the bytes that were read.
var errShort = corrupt("its header does not fit its first cluster")

func readHeader(file disk.Disk) (*header, error) {
	first := make([]byte, min(file.Size(), 4096))
	if err := file.Read(first, 0); err != nil {
		return nil, err
	}
	if len(first) < 4 || be.Uint32(first) != magic {
		return nil, ErrNotQcow2
	}
	if len(first) < sectorSize {
		return nil, corrupt("the file ends within its header")
	}
	h := &header{fixed: first}
	if version := h.u32(atVersion); version != 2 && version != 3 {
		return nil, unsupported(fmt.Sprintf("version %d", version))
	}
	if bits := h.u32(atClusterBits); bits < 9 || bits > 21 {
		return nil, corrupt("its clusters have 2^%d bytes", bits)
	}
	cluster := min(h.clusterSize(), file.Size())
	err := h.parse(first[:min(cluster, int64(len(first)))])
	if errors.Is(err, errShort) && cluster > int64(len(first)) {
		whole := make([]byte, cluster)
		copy(whole, first)
		if err = file.Read(whole[len(first):], int64(len(first))); err == nil {
			err = h.parse(whole)
		}
	}
	if err != nil {
		return nil, err
	}
	return h, h.validate(file.Size())
}

func (h *header) parse(p []byte) error {
	*h = header{fixed: p}
	at := int64(v2Length)
	if h.v3() {
		if at = h.u32(atHeaderLength); at < v3Length || at%8 != 0 {
			return corrupt("its header has %d bytes", at)
		}
	}
	limit := int64(len(p))
	if at > limit {
		return errShort
	}
	h.fixed = append([]byte(nil), p[:at]...)
	name, nameLength := h.u64(atBackingOffset), h.u32(atBackingLength)
	if name != 0 {
		if name < at || nameLength > maxBackingName {
			return corrupt("its backing file's name has %d bytes at offset %d", nameLength, name)
		}
		if name > limit-nameLength {
			return errShort
		}
		h.backingFile, limit = string(p[name:name+nameLength]), name
	}
	// In old images the name follows with no end marker before it.
	for name == 0 || at < limit {
		if at+8 > limit {
			return errShort
		}
		kind, length := be.Uint32(p[at:]), int64(be.Uint32(p[at+4:]))
		if kind == 0 {
			at += 8
			break
		}
		next := at + 8 + disk.RoundUp(length, 8)
		if next > limit {
			return errShort
		}
		switch kind {
		case extBackingFormat:
			if length > maxBackingFormat {
				return corrupt("its backing format has %d bytes", length)
			}
			h.backingFormat = string(p[at+8 : at+8+length])
		case extLog:
			var err error
			if h.log, err = parseLogExtension(p[at+8 : at+8+length]); err != nil {
				return err
			}
		case extFeatureNames, extBitmaps: // the first is optional; writing voids the second
		default:
			h.unknown = append(h.unknown, p[at:next]...)
		}
		at = next
	}
	h.extensionsEnd = at
	return nil
}

func (h *header) validate(fileSize int64) error {
	features := h.features(atIncompatible)
	size, cluster := h.u64(atSize), h.clusterSize()
	switch {
	case h.u32(atEncryption) != 0:
		return unsupported("encryption")
	case features&featureExternalData != 0:
		return unsupported("an external data file")
	case h.extended() && cluster < subclusters*sectorSize:
		return corrupt("its subclusters are smaller than a sector")
	case (features&featureLog != 0) != (h.log != 0), h.log != 0 && !h.mayHaveLog():
		return corrupt("its log and its feature bits disagree")
	case features&featureCorrupt != 0:
		return corrupt("its corrupt bit is set; repair it with qemu-img check -r all")
	case features&^(featureDirty|featureCompression|featureExtendedL2|featureLog) != 0:
		return unsupported(fmt.Sprintf("unknown incompatible features (%#x)", features))
	case h.compression() > compressionZstd:
		return unsupported(fmt.Sprintf("compression type %d", h.compression()))
	case (h.compression() != 0) != (features&featureCompression != 0):
		return corrupt("its compression type and feature bit disagree")
	case h.refcountOrder() > 6:
		return corrupt("its refcounts have 2^%d bits", h.refcountOrder())
	case h.u32(atL1Entries) > maxL1Entries:
		return corrupt("its L1 table is too large, at %d entries", h.u32(atL1Entries))
	case size < 0 || h.l1Entries(size) > h.u32(atL1Entries):
		return corrupt("its L1 table is too small for %d bytes", uint64(size))
	case h.u32(atRefTableClusters) == 0 || h.u32(atRefTableClusters)*cluster > maxRefTableBytes:
		return corrupt("its refcount table has %d clusters", h.u32(atRefTableClusters))
	}
	inFile := func(off, length int64) bool {
		return length == 0 || off > 0 && off%cluster == 0 && off <= disk.RoundUp(fileSize, cluster)-length
	}
	if !inFile(h.u64(atL1Offset), 8*h.u32(atL1Entries)) {
		return corrupt("its L1 table lies outside the file")
	}
	if !inFile(h.u64(atRefTableOffset), cluster*h.u32(atRefTableClusters)) {
		return corrupt("its refcount table lies outside the file")
	}
	if h.log != 0 && !inFile(h.log, cluster) {
		return corrupt("its log lies outside the file")
	}
	return nil
}

func (h *header) checkWritable() error {
	if h.u32(atSnapshots) != 0 {
		return errors.New("a qcow2 image with internal snapshots cannot be written; delete them with qemu-img snapshot -d, or clone the image")
	}
	if h.features(atIncompatible)&featureDirty != 0 {
		return errors.New("a qcow2 image with the dirty bit set cannot be written; repair it with qemu-img check -r all")
	}
	return nil
}

func appendExtension(p []byte, kind uint32, data []byte) []byte {
	p = be.AppendUint32(be.AppendUint32(p, kind), uint32(len(data)))
	return append(append(p, data...), make([]byte, -len(data)&7)...)
}

// with returns the header that names another backing file or log, and its
// first sector. A name that does not fit there is placed clear of all that the
// present header uses, and must be written first.
func (h *header) with(file, format string, log int64) (next *header, sector []byte, err error) {
	if len(file) > maxBackingName || len(format) > maxBackingFormat {
		return nil, nil, fmt.Errorf("a qcow2 backing file's name may have %d bytes, and its format %d", maxBackingName, maxBackingFormat)
	}
	if file == "" {
		format = ""
	}
	sector = append(sector, h.fixed...)
	if format != "" {
		sector = appendExtension(sector, extBackingFormat, []byte(format))
	}
	if log != 0 {
		be.PutUint64(sector[atIncompatible:], h.features(atIncompatible)|featureLog)
		sector = appendLogExtensions(sector, log)
	} else if h.log != 0 {
		be.PutUint64(sector[atIncompatible:], h.features(atIncompatible)&^featureLog)
	}
	sector = be.AppendUint64(append(sector, h.unknown...), 0)
	next = &header{backingFile: file, backingFormat: format, log: log, unknown: h.unknown, extensionsEnd: int64(len(sector))}

	at, length := int64(len(sector)), int64(len(file))
	switch old := h.u64(atBackingOffset); {
	case file == "":
		at = 0
	case at+length <= sectorSize:
		sector = append(sector, file...)
	default:
		if at = max(sectorSize, h.extensionsEnd); at+length > old {
			at = max(at, old+int64(len(h.backingFile)))
		}
	}
	if len(sector) > sectorSize || at+length > h.clusterSize() {
		return nil, nil, errors.New("the qcow2 header has no room for the backing file's name")
	}
	be.PutUint64(sector[atBackingOffset:], uint64(at))
	be.PutUint32(sector[atBackingLength:], uint32(length))
	next.fixed = append(next.fixed, sector[:len(h.fixed)]...)
	return next, append(sector, make([]byte, sectorSize-len(sector))...), nil
}
