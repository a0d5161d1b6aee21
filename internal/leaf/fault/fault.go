// Package fault has the kinds of failure that errors.Is finds on any node, and
// carries errors between nodes.
package fault

import (
	"encoding/binary"
	"errors"
	"fmt"
)

// Kinds of a request's failure, which decide its HTTP status.
var (
	ErrInvalid     = errors.New("invalid request")
	ErrNotFound    = errors.New("not found")
	ErrConflict    = errors.New("conflict")
	ErrTooLarge    = errors.New("too large")
	ErrUnavailable = errors.New("unavailable")
)

// Kinds of storage's failure.
var (
	// ErrUnreachable means that a retry, or another host, may reach the storage.
	ErrUnreachable = errors.New("the backend is unavailable")
	ErrFenced      = errors.New("the backend is held by another writer")
	// ErrMissing means that a backend cannot be had, perhaps only for now.
	ErrMissing = errors.New("no such backend")
	// ErrMedium means that the storage answered, and could not read.
	ErrMedium = errors.New("the medium failed")
)

// Narrower failures of storage, which do not travel.
var (
	// ErrStalled means that a call was given up.
	ErrStalled = Errorf(ErrUnreachable, "does not answer")
	// ErrHeldByCluster means that the other writer is a node of this cluster.
	ErrHeldByCluster = fmt.Errorf("%w of this cluster", ErrFenced)
	ErrNoSpace       = errors.New("no space left on the backend")
)

// Failures of a change to the catalog, which do not travel either.
var (
	// ErrNoQuorum means that no leader answered in time.
	ErrNoQuorum = Errorf(ErrUnavailable, "the cluster has no quorum; bring back a majority of its voters")
	// ErrUnknownOutcome means that a change was sent, and may yet take effect.
	ErrUnknownOutcome = errors.New("the change may or may not have been made")
)

// Kinds that say where to ask next.
var (
	// ErrNotHere means that the volume's owner can be asked again.
	ErrNotHere = errors.New("the volume is not open on this node")
	// ErrNotLeader means that nothing was done, and that another node may do it.
	ErrNotLeader = errors.New("no leader is ready")
	// ErrRefused means that nothing was done, and that asking again will not help.
	ErrRefused = errors.New("refused")
)

// kinds gives each its code, which is part of the peer protocol.
var kinds = [...]error{
	0: ErrInvalid, 1: ErrNotFound, 2: ErrConflict, 3: ErrTooLarge, 4: ErrUnavailable,
	5: ErrUnreachable, 6: ErrFenced, 7: ErrMissing, 8: ErrMedium,
	9: ErrNotHere, 10: ErrNotLeader, 11: ErrRefused,
}

// Errorf formats an error of the given kind, and keeps the kind's own words
// out of the message.
func Errorf(kind error, format string, args ...any) error {
	return kindError{kind, fmt.Errorf(format, args...)}
}

type kindError struct{ kind, cause error }

func (e kindError) Error() string   { return e.cause.Error() }
func (e kindError) Unwrap() []error { return []error{e.kind, e.cause} }

// Remote is an error that another node returned. It keeps only its text and its
// kinds, so that the other node's timeouts cannot pass for this one's.
type Remote struct {
	Text  string
	Kinds []error
	// reason is only for Code.
	reason uint8
}

func (r *Remote) Error() string   { return r.Text }
func (r *Remote) Unwrap() []error { return r.Kinds }

// An error travels as:
//
//	0        1       4
//	+--------+-------+------+
//	| reason | kinds | text
//	+--------+-------+------+
//
// Kinds is big-endian, with the bit of each code set. Unknown bits and reasons are ignored.
const headSize = 4

// Encode returns the form in which err travels.
func Encode(err error) []byte {
	codes := uint32(reasonOf(err)) << 24
	for code, kind := range kinds {
		if errors.Is(err, kind) {
			codes |= 1 << code
		}
	}
	return append(binary.BigEndian.AppendUint32(nil, codes), err.Error()...)
}

// Decode is the inverse of Encode. It keeps no part of data.
func Decode(data []byte) *Remote {
	if len(data) < headSize {
		return &Remote{Text: "malformed error"}
	}
	remote, codes := &Remote{Text: string(data[headSize:])}, binary.BigEndian.Uint32(data)
	if int(data[0]) < len(reasons) {
		remote.reason = data[0]
	}
	for code, kind := range kinds {
		if codes&(1<<code) != 0 {
			remote.Kinds = append(remote.Kinds, kind)
		}
	}
	return remote
}
