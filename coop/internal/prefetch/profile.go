package prefetch

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"time"
)

// A boot profile, version 1:
//
//	0       4         5                  n-4
//	| CDBP | version | range | range ... | CRC-32C of all before, little-endian |
//
// A range is two varints in units of 4 KiB: its distance from the end of the
// range before (signed), and its length.
const (
	profileMagic   = "CDBP"
	profileVersion = 1
	profileUnit    = 4096
	// MaxProfile bounds the size of a profile in bytes.
	MaxProfile = 256<<10 - 1

	maxUnits = 1 << 48

	// A recording ends at the first of these.
	recordTime    = 5 * time.Minute
	recordBytes   = 2 << 30
	recordReads   = 1 << 20
	recordGroups  = 1 << 16
	recordReserve = 4 + 4*binary.MaxVarintLen64
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// Recorder notes the order in which blocks are first read. The zero value is ready.
type Recorder struct {
	seen         map[int64]uint64 // a bit for each unit, in groups of 64
	encoded      []byte
	end          int64 // of the last encoded range, in units
	open         Range // in units; may still grow
	start        time.Duration
	reads, units int64
}

// Add takes a read, and reports false once the recording is complete.
func (r *Recorder) Add(read Range, now time.Duration) (more bool) {
	if r.seen == nil {
		r.seen, r.start = map[int64]uint64{}, now
	}
	if r.reads++; r.reads > recordReads || now-r.start > recordTime {
		return false
	}
	for unit := read.Off / profileUnit; unit*profileUnit < read.End(); unit++ {
		if len(profileMagic)+1+len(r.encoded)+recordReserve > MaxProfile || r.Bytes() >= recordBytes || len(r.seen) >= recordGroups {
			return false
		}
		if r.seen[unit/64]&(1<<(unit%64)) != 0 {
			continue
		}
		r.seen[unit/64] |= 1 << (unit % 64)
		r.units++
		if unit != r.open.End() {
			if r.open.Length > 0 {
				r.encoded, r.end = r.appendOpen(r.encoded), r.open.End()
			}
			r.open = Range{Off: unit}
		}
		r.open.Length++
	}
	return true
}

// Bytes is how much of the volume the profile covers so far.
func (r *Recorder) Bytes() int64 { return r.units * profileUnit }

func (r *Recorder) appendOpen(p []byte) []byte {
	return binary.AppendUvarint(binary.AppendVarint(p, r.open.Off-r.end), uint64(r.open.Length))
}

// Profile encodes the reads so far.
func (r *Recorder) Profile() []byte {
	p := append(append([]byte(profileMagic), profileVersion), r.encoded...)
	if r.open.Length > 0 {
		p = r.appendOpen(p)
	}
	return binary.LittleEndian.AppendUint32(p, crc32.Checksum(p, castagnoli))
}

// DecodeProfile returns a profile's ranges in order.
func DecodeProfile(p []byte) ([]Range, error) {
	const head = len(profileMagic) + 1
	damaged := errors.New("the boot profile is damaged")
	if len(p) < head+4 || len(p) > MaxProfile || string(p[:len(profileMagic)]) != profileMagic {
		return nil, errors.New("not a boot profile")
	}
	if version := p[head-1]; version != profileVersion {
		return nil, fmt.Errorf("the boot profile has version %d, and this cardd reads version %d", version, profileVersion)
	}
	body := p[:len(p)-4]
	if crc32.Checksum(body, castagnoli) != binary.LittleEndian.Uint32(p[len(body):]) {
		return nil, damaged
	}
	var ranges []Range
	var end, total int64
	for body = body[head:]; len(body) > 0; {
		distance, n := binary.Varint(body)
		if n <= 0 || distance < -end || distance > maxUnits-end {
			return nil, damaged
		}
		length, m := binary.Uvarint(body[n:])
		if m <= 0 || length == 0 || length > uint64(recordBytes/profileUnit-total) {
			return nil, damaged
		}
		ranges = append(ranges, Range{(end + distance) * profileUnit, int64(length) * profileUnit})
		body, end, total = body[n+m:], end+distance+int64(length), total+int64(length)
	}
	return ranges, nil
}
