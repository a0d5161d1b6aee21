package held

import (
	"encoding/binary"
	"time"

	core "github.com/cardd/cardd/internal/core/journal"
	"github.com/cardd/cardd/internal/core/logstore"
	"github.com/cardd/cardd/replication/internal/shelf"
)

// The data of a Lookup and the result of a Survey are numbers of 8 bytes, big-endian:
//
//	query:   | after | through | pinned | up to | offset | end | limit |
//	summary: | last | flushed | dirty | age in nanoseconds | condition | synced |
const (
	queryFields, summaryFields = 7, 6
	// MaxLookup bounds a query's limit, so that its answer fits a reply.
	MaxLookup = 2 << 20
)

func appendFields(dst []byte, fields ...uint64) []byte {
	for _, n := range fields {
		dst = binary.BigEndian.AppendUint64(dst, n)
	}
	return dst
}

func field(p []byte, i int) uint64 { return binary.BigEndian.Uint64(p[8*i:]) }

func bit(set bool) uint64 {
	if set {
		return 1
	}
	return 0
}

// LookupRequest asks a holder of log id for q.
func LookupRequest(id uint64, q logstore.Query) []byte {
	p := shelf.Request{Op: shelf.Lookup, Lasting: true, ID: id}.Encode(make([]byte, 0, shelf.HeaderSize+8*queryFields))
	return appendFields(p, q.After, q.Through, bit(q.Pinned), q.UpTo, uint64(q.Off), uint64(q.End), uint64(q.Limit))
}

func parseQuery(p []byte) (q logstore.Query, err error) {
	if len(p) != 8*queryFields {
		return q, shelf.ErrMalformed
	}
	q = logstore.Query{
		View: core.View{After: field(p, 0), Through: field(p, 1), Pinned: field(p, 2) == 1},
		UpTo: field(p, 3), Off: int64(field(p, 4)), End: int64(field(p, 5)), Limit: int(min(field(p, 6), MaxLookup)),
	}
	if q.Off < 0 || q.End <= q.Off {
		return q, shelf.ErrMalformed
	}
	return q, nil
}

func encodeSummary(s core.Summary) []byte {
	return appendFields(nil, s.Last, s.Flushed, uint64(s.Dirty), uint64(s.Age), uint64(s.Condition), bit(s.Synced))
}

// ParseSummary reads the result of a Survey.
func ParseSummary(p []byte) (s core.Summary, err error) {
	if len(p) != 8*summaryFields {
		return s, core.ErrForged
	}
	s = core.Summary{
		Last: field(p, 0), Flushed: field(p, 1), Dirty: int64(field(p, 2)), Age: time.Duration(field(p, 3)),
		Condition: core.Condition(min(field(p, 4), uint64(core.Partial))), Synced: field(p, 5) == 1,
	}
	if s.Flushed >= s.Last || s.Last >= 1<<32 || s.Dirty < 0 || s.Age < 0 {
		return core.Summary{}, core.ErrForged
	}
	return s, nil
}
