package transfer

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"

	"github.com/cardd/cardd/internal/leaf/fault"
)

// A stream, which docs/api.md describes, is the magic and then frames (big-endian):
//
//	0      4        8        16
//	+------+--------+--------+---------+----------+
//	| kind | length | number | payload | checksum |
//	+------+--------+--------+---------+----------+
//
// The checksum is the CRC-32C of all the frames so far, without their checksums.
// So a frame that is lost, repeated or out of place shows too.
const (
	magic    = "CARDDIM"
	version  = 1
	headSize = 16
	// maxSize keeps every sum of an offset and a length in range.
	maxSize = 1 << 62
	maxText = 4 << 10
)

const (
	kindBegin  uint32 = iota + 1 // number is the size
	kindData                     // number is the offset
	kindEnd                      // number is the size again
	kindFailed                   // the payload says why
	kindAgain
)

// ErrAgain means that the sender had to start over, and can be asked again.
var ErrAgain = errors.New("the volume moved or got new layers during the export; try again, or export a snapshot")

var (
	be         = binary.BigEndian
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
)

// Encoder is the Sink that writes a stream.
type Encoder struct {
	out          *bufio.Writer
	sum          uint32
	size         int64
	begun, again bool
}

// NewEncoder writes nothing before Begin.
func NewEncoder(w io.Writer) *Encoder { return &Encoder{out: bufio.NewWriter(w)} }

// Begun reports whether the stream has begun, so that Finish must end it.
func (e *Encoder) Begun() bool { return e.begun }

// Begin implements Sink. A stream cannot start over, so a second call fails.
func (e *Encoder) Begin(size int64) error {
	if e.again = e.begun; e.again {
		return ErrAgain
	}
	e.begun, e.size = true, size
	_, _ = e.out.Write(append([]byte(magic), version)) // Flush has the error
	return e.frame(kindBegin, size, nil)
}

// Write implements Sink.
func (e *Encoder) Write(p []byte, off int64) error { return e.frame(kindData, off, p) }

// Finish ends the stream as whole, or with the reason why it is not.
func (e *Encoder) Finish(failure error) error {
	switch {
	case e.again:
		return e.frame(kindAgain, 0, nil)
	case failure != nil:
		text := failure.Error()
		return e.frame(kindFailed, 0, []byte(text[:min(len(text), maxText)]))
	}
	return e.frame(kindEnd, e.size, nil)
}

func (e *Encoder) frame(kind uint32, number int64, payload []byte) error {
	head := be.AppendUint64(be.AppendUint32(be.AppendUint32(nil, kind), uint32(len(payload))), uint64(number))
	e.sum = crc32.Update(crc32.Update(e.sum, castagnoli, head), castagnoli, payload)
	for _, part := range [][]byte{head, payload, be.AppendUint32(nil, e.sum)} {
		_, _ = e.out.Write(part) // Flush has the error
	}
	return e.out.Flush()
}

type decoder struct {
	in        io.Reader
	sum       uint32
	size, off int64
}

// Decode is the Source that reads a stream. It ends only where a whole stream does.
func Decode(r io.Reader) (Source, error) {
	start := make([]byte, len(magic)+1)
	if err := readFull(r, start); err != nil {
		return nil, err
	}
	if string(start[:len(magic)]) != magic {
		return nil, fault.Errorf(fault.ErrInvalid, `this is no image stream; use the cardd command, or give "raw_length" with plain bytes`)
	}
	if found := start[len(magic)]; found != version {
		return nil, fault.Errorf(fault.ErrInvalid, "the image stream has version %d, and this cardd knows %d; use the same release on both sides", found, version)
	}
	d := &decoder{in: r}
	kind, size, _, err := d.frame(nil)
	if err != nil {
		return nil, err
	}
	if d.size = size; kind != kindBegin {
		return nil, damaged("it does not begin with its size")
	}
	return d, nil
}

func (d *decoder) Size() int64 { return d.size }

func (d *decoder) next(buffer []byte) (off int64, n int, err error) {
	kind, off, payload, err := d.frame(buffer)
	switch end := off + int64(len(payload)); {
	case err != nil:
		return 0, 0, err
	case kind == kindData && off >= d.off && end <= d.size:
		d.off = end
		return off, len(payload), nil
	case kind == kindEnd && off == d.size && len(payload) == 0:
		return 0, 0, expectEnd(d.in)
	case kind == kindFailed:
		return 0, 0, errors.New(string(payload[:min(len(payload), maxText)]))
	case kind == kindAgain:
		return 0, 0, ErrAgain
	}
	return 0, 0, damaged("a frame of kind %d with %d bytes at offset %d is out of place", kind, len(payload), off)
}

// frame reads a frame's payload into buffer.
func (d *decoder) frame(buffer []byte) (kind uint32, number int64, payload []byte, err error) {
	var head [headSize]byte
	if err := readFull(d.in, head[:]); err != nil {
		return 0, 0, nil, err
	}
	length, unchecked := be.Uint32(head[4:]), be.Uint64(head[8:])
	if int64(length) > int64(len(buffer)) || unchecked > maxSize {
		return 0, 0, nil, damaged("a frame has %d bytes and the number %d", length, unchecked)
	}
	var sum [4]byte
	payload = buffer[:length]
	if err := readFull(d.in, payload, sum[:]); err != nil {
		return 0, 0, nil, err
	}
	if d.sum = crc32.Update(crc32.Update(d.sum, castagnoli, head[:]), castagnoli, payload); d.sum != be.Uint32(sum[:]) {
		return 0, 0, nil, damaged("a checksum after offset %d is wrong", d.off)
	}
	return be.Uint32(head[:]), int64(unchecked), payload, nil
}

type plain struct {
	in        io.Reader
	size, off int64
}

// Plain is the Source of a raw image that r holds, with exactly size bytes.
func Plain(r io.Reader, size int64) Source { return &plain{in: r, size: size} }

func (p *plain) Size() int64 { return p.size }

func (p *plain) next(buffer []byte) (off int64, n int, err error) {
	if p.off == p.size {
		return 0, 0, expectEnd(p.in)
	}
	off, n = p.off, int(min(p.size-p.off, maxPiece))
	p.off += int64(n)
	return off, n, readFull(p.in, buffer[:n])
}

func readFull(r io.Reader, parts ...[]byte) error {
	for _, part := range parts {
		if _, err := io.ReadFull(r, part); err != nil {
			return cutOff(err)
		}
	}
	return nil
}

// expectEnd is io.EOF if r has nothing more.
func expectEnd(r io.Reader) error {
	_, err := io.ReadFull(r, make([]byte, 1))
	switch {
	case err == nil:
		return damaged("there is more after its end")
	case errors.Is(err, io.EOF):
		return io.EOF
	}
	return cutOff(err)
}

func cutOff(err error) error {
	return fault.Errorf(fault.ErrUnavailable, "the image was cut off on its way (%w); try again", notEOF(err))
}

func damaged(format string, args ...any) error {
	return fault.Errorf(fault.ErrInvalid, "the image stream is damaged: %s", fmt.Sprintf(format, args...))
}
