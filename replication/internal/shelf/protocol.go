// Package shelf is memory lent to other machines, and the requests that use
// it. A volunteer holds shards and journals; a node answers the requests for
// journals from a file. All data arrives encrypted.
package shelf

import (
	"encoding/binary"
	"errors"
	"fmt"

	core "github.com/cardd/cardd/internal/core/journal"
)

// A request, big-endian:
//
//	| version 1 | op 1 | lasting 1 | shard 1 | id 8 | a 8 | b 8 | data ... |
//
// A reply is one status byte, then the result.
const (
	version = 1
	// HeaderSize is the length of a request without its data.
	HeaderSize = 28
	// MaxData bounds the data of a request or a reply.
	MaxData = 3 << 20
	// MaxShards bounds the shards of a stripe.
	MaxShards = 16
	// AskShare is explained at Append, and the others at Log.
	AskShare, AskSync, AtRisk = 1, 2, 4
	// FetchBytes is where Fetch stops adding batches.
	FetchBytes = 512 << 10
)

// Op says what a request asks for.
type Op byte

// The operations.
const (
	// Ping succeeds if the shelf would take a new journal.
	Ping Op = 1
	// Put stores data as a shard.
	Put Op = 2
	// Get returns B bytes of a shard from offset A.
	Get Op = 3
	// Delete frees the A stripes, or the journal, numbered from ID.
	Delete Op = 4
	// Append drops a journal's batches through B and adds data as batch A,
	// which must be the next. Batch 1 begins the journal. The result is one
	// byte, 1 if the holder is leaving. With Shard set to AskShare, 8 more say
	// how many bytes the journal should stay within; an older holder omits them.
	Append Op = 5
	// Seal ends a journal for good and returns its last batch's number.
	Seal Op = 6
	// Fetch returns some batches from number A on, each after a 4-byte length.
	Fetch Op = 7
	// List returns the IDs of lasting things not written for A seconds.
	List Op = 8

	// Only a node knows the rest, which are for logs with an index.

	// Log is Append for a batch of logstore.Encode. With AskSync added to Shard,
	// the result ends in one more byte, 1 if the batch was also synced. AtRisk
	// says that flushes count on batches that are not synced, so those must be few.
	Log Op = 9
	// Sync makes the batches so far durable.
	Sync Op = 10
	// Survey is Seal and Sync, and returns a summary. If the copy has batch A, it drops those through B.
	Survey Op = 11
	// Lookup answers the query in data.
	Lookup Op = 12
	// Import adds what another holder's Fetch returned, from batch A on, and drops those through B.
	Import Op = 13
	// Doubt has the holder read and check its copy again.
	Doubt Op = 14
)

// Request is one operation on a shelf.
type Request struct {
	Op Op
	// Lasting things belong to the cluster and outlive the connection that
	// brought them. The others are cache, which the shelf may drop.
	Lasting bool
	Shard   int
	ID      uint64
	A, B    uint64
	Data    []byte
}

// Refusal is a reply's status other than success.
type Refusal byte

// The refusals.
const (
	ErrMissing   Refusal = 1
	ErrFull      Refusal = 2
	ErrSealed    Refusal = 3
	ErrLeaving   Refusal = 4
	ErrMalformed Refusal = 5
	ErrVersion   Refusal = 6
	ErrStorage   Refusal = 7
	ErrLoading   Refusal = 8
	ErrNoRoom    Refusal = 9
	ErrUnfit     Refusal = 10
	ErrSlow      Refusal = 11
)

// meanings has the refusals that stand for a rule of core.Copy.
var meanings = map[Refusal]error{ErrMissing: core.ErrMissing, ErrSealed: core.ErrSealed, ErrLoading: core.ErrLoading}

// Unwrap returns what r means to the journal's state machines, if anything.
func (r Refusal) Unwrap() error { return meanings[r] }

// RefusalOf is the status that tells of err.
func RefusalOf(err error) Refusal {
	if r, ok := errors.AsType[Refusal](err); ok {
		return r
	}
	for r, meaning := range meanings {
		if errors.Is(err, meaning) {
			return r
		}
	}
	return ErrMalformed
}

func (r Refusal) Error() string {
	switch r {
	case ErrMissing:
		return "it no longer has the data"
	case ErrFull:
		return "its memory is full"
	case ErrSealed:
		return "a new owner has closed the journal"
	case ErrLeaving:
		return "it is leaving"
	case ErrMalformed:
		return "it did not understand the request"
	case ErrStorage:
		return "the disk of its journal is full or failing"
	case ErrLoading:
		return core.ErrLoading.Error()
	case ErrNoRoom:
		return "its journal is full; raise journal.size there"
	case ErrSlow:
		return "the disk of its journal does not answer"
	case ErrUnfit:
		return "its copy of the journal is damaged or incomplete"
	case ErrVersion:
		return "it runs an incompatible version of cardd"
	}
	return fmt.Sprintf("it refused with status %d", byte(r))
}

// Encode appends the request to dst.
func (r Request) Encode(dst []byte) []byte {
	lasting := byte(0)
	if r.Lasting {
		lasting = 1
	}
	dst = append(dst, version, byte(r.Op), lasting, byte(r.Shard))
	dst = binary.BigEndian.AppendUint64(dst, r.ID)
	dst = binary.BigEndian.AppendUint64(dst, r.A)
	dst = binary.BigEndian.AppendUint64(dst, r.B)
	return append(dst, r.Data...)
}

// Decode parses a request. Its Data is part of p.
func Decode(p []byte) (Request, error) {
	if len(p) > 0 && p[0] != version {
		return Request{}, ErrVersion
	}
	if len(p) < HeaderSize || len(p) > HeaderSize+MaxData || p[2] > 1 || p[3] >= MaxShards {
		return Request{}, ErrMalformed
	}
	return Request{
		Op: Op(p[1]), Lasting: p[2] == 1, Shard: int(p[3]),
		ID:   binary.BigEndian.Uint64(p[4:]),
		A:    binary.BigEndian.Uint64(p[12:]),
		B:    binary.BigEndian.Uint64(p[20:]),
		Data: p[HeaderSize:],
	}, nil
}

// Result returns what follows a reply's status, or the failure: err from the
// transport, or else a Refusal.
func Result(reply []byte, err error) ([]byte, error) {
	switch {
	case err != nil:
		return nil, err
	case len(reply) == 0:
		return nil, errors.New("its reply is empty")
	case reply[0] != 0:
		return nil, Refusal(reply[0])
	}
	return reply[1:], nil
}
