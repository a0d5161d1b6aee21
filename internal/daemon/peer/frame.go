package peer

import (
	"bufio"
	"encoding/binary"
	"fmt"
	"io"

	"github.com/cardd/cardd/internal/leaf/pagebuf"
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
	frameError              // answer: the handler's error
	frameUnserved           // answer: the service has no handler
	framePing               // a sign of life; needs no answer
)

type frame struct {
	kind    frameKind
	id      uint32
	payload *pagebuf.Buffer
}

func appendHeader(p []byte, kind frameKind, id uint32, length int) []byte {
	p = append(p, byte(kind))
	p = binary.BigEndian.AppendUint32(p, id)
	return binary.BigEndian.AppendUint32(p, uint32(length))
}

// readAhead lets one system call bring many small frames. Most of a large one
// is read straight into its own buffer.
const readAhead = 32 << 10

type frameReader struct {
	source *bufio.Reader
	opener *sealer // nil if source is TLS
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
	if r.opener != nil {
		length += tagSize
	}
	f.payload = pagebuf.Get(int(length))
	_, err := io.ReadFull(r.source, f.payload.Bytes)
	if err == nil && r.opener != nil {
		f.payload.Bytes, err = r.opener.open(r.header[:], f.payload.Bytes)
	}
	if err != nil {
		f.payload.Release()
		return frame{}, err
	}
	return f, nil
}

// newFrame returns an empty buffer with room for a frame with this much payload.
func newFrame(length int) *pagebuf.Buffer { return pagebuf.Empty(headerSize + length + tagSize) }

// bodyOf is the empty space behind a frame's header.
func bodyOf(b *pagebuf.Buffer) []byte { return b.Bytes[headerSize:headerSize] }

// fills reports whether payload is b's body, leaves room for a tag, and is not
// so small that b would be wasted on it.
func fills(b *pagebuf.Buffer, payload []byte) bool {
	room := cap(b.Bytes) - headerSize - tagSize
	return len(payload) >= room/4 && len(payload) <= room && &payload[0] == &bodyOf(b)[:1][0]
}
