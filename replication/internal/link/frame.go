// Package link is the connection between a node and a volunteer. The volunteer
// dials; from then on the node asks and the volunteer answers, in order.
package link

import (
	"bufio"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/cardd/cardd/replication/internal/shelf"
)

// After the volunteer's preface and a TLS handshake, both sides send frames:
//
//	| kind 1 | length 3, big-endian | body |
//
// The node sends a Greeting, the volunteer a Hello and the node a Welcome.
// Bodies are JSON, but for shelf requests and replies.
const (
	// Version is that of the frames and messages.
	Version = 1

	headerSize = 4
	maxMessage = 256 << 10
)

// Kind says what a frame holds.
type Kind byte

// The kinds of frame.
const (
	KindHandshake Kind = 1
	KindShelf     Kind = 2
	KindReport    Kind = 3
	KindNodes     Kind = 4
)

// Beat is how often each side speaks even if it has nothing to ask or answer.
const Beat = 500 * time.Millisecond

// Greeting names the node, so that a volunteer keeps one link to each.
type Greeting struct {
	Version int    `json:"version"`
	Node    string `json:"node"`
}

// Hello offers memory.
type Hello struct {
	TokenID string `json:"token_id"`
	Proof   []byte `json:"proof"`
	Name    string `json:"name"`
	Domain  string `json:"domain"`
	// Deposit is random, and the same on all links of one run of a volunteer.
	Deposit uint64 `json:"deposit"`
	Memory  int64  `json:"memory"`
	// Remaining is the promised time, or 0. Clocks need not agree.
	Remaining time.Duration `json:"remaining"`
}

// Welcome admits a volunteer, unless it holds a refusal.
type Welcome struct {
	Refusal string `json:"refusal,omitempty"`
	// Final says that trying again is of no use.
	Final bool `json:"final,omitempty"`
}

// Report is the volunteer's beat.
type Report struct {
	Limit   int64 `json:"limit"`
	Used    int64 `json:"used"`
	Lasting int64 `json:"lasting"`
	Share   int64 `json:"share"`
	// Leaving asks the node to move its data; Gone is the last word.
	Leaving bool `json:"leaving,omitempty"`
	Gone    bool `json:"gone,omitempty"`
}

// Nodes is the node's beat: the address of every node, by name.
type Nodes map[string]string

// Begin starts a frame at the end of dst.
func Begin(dst []byte, kind Kind) []byte { return append(dst, byte(kind), 0, 0, 0) }

// End completes the frame that fills p.
func End(p []byte) {
	binary.BigEndian.PutUint32(p, uint32(p[0])<<24|uint32(len(p)-headerSize))
}

// Message returns a frame with a JSON body.
func Message(kind Kind, message any) []byte {
	body, _ := json.Marshal(message) // this package's messages always encode
	frame := append(Begin(nil, kind), body...)
	End(frame)
	return frame
}

// ReadHeader returns the next frame's kind, and its length if that is within bounds.
func ReadHeader(r *bufio.Reader) (Kind, int, error) {
	header, err := r.Peek(headerSize)
	if err != nil {
		return 0, 0, err
	}
	kind, length := Kind(header[0]), int(binary.BigEndian.Uint32(header)&(1<<24-1))
	limit := maxMessage
	if kind == KindShelf {
		limit = shelf.HeaderSize + shelf.MaxData
	}
	if length > limit {
		return 0, 0, fmt.Errorf("a frame of %d bytes is too long", length)
	}
	_, err = r.Discard(headerSize)
	return kind, length, err
}

// ReadBody reads length bytes into buffer, or into a larger one.
func ReadBody(r *bufio.Reader, buffer []byte, length int) ([]byte, error) {
	buffer = slices.Grow(buffer[:0], length)[:length]
	_, err := io.ReadFull(r, buffer)
	return buffer, err
}

// Expect reads the next step of the handshake.
func Expect(r *bufio.Reader, message any) error {
	kind, length, err := ReadHeader(r)
	if err != nil {
		return err
	}
	if kind != KindHandshake {
		return fmt.Errorf("a frame of kind %d came during the handshake", kind)
	}
	body, err := ReadBody(r, nil, length)
	if err != nil {
		return err
	}
	return json.Unmarshal(body, message)
}
