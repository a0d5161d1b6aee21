package peer

import (
	"encoding/binary"
	"fmt"
	"io"
	"math/bits"
	"sync"
)

// After the handshake, both directions carry frames (big-endian):
//
//	0      1         5        9
//	+------+---------+--------+---------+
//	| kind | call ID | length | payload
//	+------+---------+--------+---------+
//
// Each request gets exactly one answer, even if it is cancelled.
const headerSize = 9

type frameKind byte

const (
	frameRequest  frameKind = iota + 1
	frameCancel             // the caller has stopped waiting
	frameReply              // answer: the handler's reply
	frameError              // answer: the text of the handler's error
	frameUnserved           // answer: the service has no handler
	framePing               // a sign of life; needs no answer
)

type frame struct {
	kind    frameKind
	id      uint32
	payload *buffer
}

func appendHeader(p []byte, kind frameKind, id uint32, length int) []byte {
	p = append(p, byte(kind))
	p = binary.BigEndian.AppendUint32(p, id)
	return binary.BigEndian.AppendUint32(p, uint32(length))
}

type frameReader struct {
	source io.Reader
	header [headerSize]byte
}

// next reads one frame. The caller releases its payload.
func (r *frameReader) next() (frame, error) {
	if _, err := io.ReadFull(r.source, r.header[:]); err != nil {
		return frame{}, err
	}
	f := frame{kind: frameKind(r.header[0]), id: binary.BigEndian.Uint32(r.header[1:])}
	length := binary.BigEndian.Uint32(r.header[5:])
	if f.kind < frameRequest || f.kind > framePing || length > MaxMessage {
		return frame{}, fmt.Errorf("malformed frame of kind %d and %d bytes", f.kind, length)
	}
	f.payload = newBuffer(int(length))
	f.payload.data = f.payload.data[:length]
	if _, err := io.ReadFull(r.source, f.payload.data); err != nil {
		f.payload.release()
		return frame{}, err
	}
	return f, nil
}

// A buffer comes from a pool of its size class. Connections hold none while
// idle, and the garbage collector empties the pools.
type buffer struct {
	data []byte
	// release returns it to its pool. It is bound once, so that to pass it on allocates nothing.
	release func()
}

// Class n holds 4 KiB << n and some slack, so that a block and its headers do
// not spill into the next class.
const (
	smallestBuffer = 4096
	bufferSlack    = 1024
)

var bufferPools [16]sync.Pool

// newBuffer returns an empty buffer with room for size bytes.
func newBuffer(size int) *buffer {
	class := bits.Len(uint(max(size-bufferSlack-1, 0) / smallestBuffer))
	if b, ok := bufferPools[class].Get().(*buffer); ok {
		return b
	}
	b := &buffer{data: make([]byte, 0, smallestBuffer<<class+bufferSlack)}
	b.release = func() {
		b.data = b.data[:0]
		bufferPools[class].Put(b)
	}
	return b
}

// body is the empty space behind a frame's header.
func (b *buffer) body() []byte { return b.data[headerSize:headerSize] }

// holds reports whether payload lies where body starts.
func (b *buffer) holds(payload []byte) bool {
	return len(payload) > 0 && &payload[0] == &b.body()[:1][0]
}

// grown returns a buffer with b's content and room for extra more bytes. b may be nil.
func (b *buffer) grown(extra int) *buffer {
	if b == nil {
		return newBuffer(extra)
	}
	if cap(b.data)-len(b.data) >= extra {
		return b
	}
	larger := newBuffer(len(b.data) + extra)
	larger.data = append(larger.data, b.data...)
	b.release()
	return larger
}
