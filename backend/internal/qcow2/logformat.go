package qcow2

import (
	"fmt"
	"hash/crc32"
)

// The log fills one cluster, which a header extension names:
//
//	extension  offset 8 | version 4 | CRC-32C 4
//	sector     generation 8 | count 4 | up to 8 records | zeros | CRC-32C 4
//	record     guest cluster 8 | entry 8 | data gained 4 | zeros gained 4 | new 4 | witnesses 32
//
// A sector may also be all zeros. Only those of the first sector's generation count.
const (
	logVersion       = 1
	logExtensionSize = 16
	logSectorHead    = 12
	recordSize       = 60
	recordsPerSector = 8

	// maxLoggedCluster has as many sectors as a record has witnesses.
	maxLoggedCluster = 128 << 10
	// logAdvice is what QEMU prints as it refuses the image, in at most 46 bytes.
	logAdvice = "cardd's log; see `cardd image repair --help`"
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// seal ends p with the checksum of the rest.
func seal(p []byte) { be.PutUint32(p[len(p)-4:], crc32.Checksum(p[:len(p)-4], castagnoli)) }

func sealed(p []byte) bool {
	return be.Uint32(p[len(p)-4:]) == crc32.Checksum(p[:len(p)-4], castagnoli)
}

func (h *header) mayHaveLog() bool { return h.extended() && h.clusterSize() <= maxLoggedCluster }

func appendLogExtensions(p []byte, log int64) []byte {
	place := make([]byte, logExtensionSize)
	be.PutUint64(place, uint64(log))
	be.PutUint32(place[8:], logVersion)
	seal(place)
	name := [48]byte{1: featureLogBit} // kind 0 is an incompatible feature
	copy(name[2:], logAdvice)
	return appendExtension(appendExtension(p, extLog, place), extFeatureNames, name[:])
}

func parseLogExtension(p []byte) (log int64, err error) {
	if len(p) < logExtensionSize || !sealed(p) {
		return 0, corrupt("the place of its log is damaged")
	}
	if version := be.Uint32(p[8:]); version != logVersion {
		return 0, fmt.Errorf("the qcow2 image has a log of version %d; open it with a newer cardd", version)
	}
	return int64(be.Uint64(p)), nil
}

// witnesses has a bit for each sector of a cluster that was written with anything but zeros.
type witnesses [maxLoggedCluster / sectorSize / 8]byte

func (w *witnesses) add(sector int64)      { w[sector/8] |= 1 << (sector % 8) }
func (w *witnesses) has(sector int64) bool { return w[sector/8]>>(sector%8)&1 != 0 }

// record says which subclusters of a guest cluster gained data or zeros.
type record struct {
	cluster int64
	gained  mapping
	// isNew says that the cluster was all zeros before.
	isNew bool
	witnesses
}

// encodeLog fills p, whole sectors, with records.
func encodeLog(p []byte, generation uint64, records []record) {
	clear(p)
	for first := true; first || len(records) > 0; first, p = false, p[sectorSize:] {
		n := min(len(records), recordsPerSector)
		sector := be.AppendUint32(be.AppendUint64(p[:0], generation), uint32(n))
		for _, r := range records[:n] {
			sector = be.AppendUint64(be.AppendUint64(sector, uint64(r.cluster)), uint64(r.gained.entry))
			sector = be.AppendUint32(be.AppendUint32(sector, uint32(r.gained.data)), uint32(r.gained.zeros))
			if sector = be.AppendUint32(sector, 0); r.isNew {
				sector[len(sector)-1] = 1
			}
			sector = append(sector, r.witnesses[:]...)
		}
		seal(p[:sectorSize])
		records = records[n:]
	}
}

// decodeLog skips the sectors that a power loss kept from being written.
func decodeLog(p []byte) (records []record, err error) {
	generation := be.Uint64(p)
	for at := 0; at < len(p); at += sectorSize {
		sector := p[at : at+sectorSize]
		if at > 0 && allZero(sector) {
			continue
		}
		count := be.Uint32(sector[8:])
		if !sealed(sector) || count > recordsPerSector {
			return nil, corrupt("sector %d of its log is damaged", at/sectorSize)
		}
		if be.Uint64(sector) != generation {
			continue
		}
		for i := range count {
			r := sector[logSectorHead+i*recordSize:]
			gained := mapping{entry(be.Uint64(r[8:])), subset(be.Uint32(r[16:])), subset(be.Uint32(r[20:]))}
			records = append(records, record{int64(be.Uint64(r)), gained, be.Uint32(r[24:]) != 0, witnesses(r[28:recordSize])})
		}
	}
	return records, nil
}
