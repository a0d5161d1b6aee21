package meter

import "sync/atomic"

// Source is where the bytes of a read came from.
type Source uint8

// Each byte has one source. Prefetch is the first read of what prefetch brought
// into RAM, whether in time or while the read waited.
const (
	RAM Source = iota
	SSD
	Peer
	Volunteer
	Disk
	Prefetch
	SourceCount
)

func (s Source) String() string {
	return [...]string{"ram", "ssd", "peer", "volunteer", "disk", "prefetch"}[s]
}

// Sources counts bytes by Source.
type Sources [SourceCount]atomic.Uint64

// Read returns the counts.
func (s *Sources) Read() (bytes [SourceCount]uint64) {
	for source := range s {
		bytes[source] = s[source].Load()
	}
	return bytes
}
