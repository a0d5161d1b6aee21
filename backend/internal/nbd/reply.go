package nbd

import (
	"bufio"
	"cmp"
	"errors"
	"io"
	"slices"
	"time"
)

// maxPieces bounds the out-of-order chunks of one read.
const maxPieces = 1 << 16

// request is one command and, once done is signalled, its result.
type request struct {
	flags       uint16
	command     uint16
	off, length int64
	data        []byte // to write, or to read into

	header [requestSize]byte
	sent   time.Time
	done   chan struct{}

	err       error
	filled    int64  // a read has its first filled bytes,
	pieces    []span // and these
	statusRun int64
	status    uint32
}

type span struct{ start, end int64 }

// replyReader parses replies. Data lands in the buffer of its request.
type replyReader struct {
	in       *bufio.Reader
	statusID uint32
	find     func(cookie uint64) *request
	scratch  [16]byte
}

func (rr *replyReader) take(n int) ([]byte, error) {
	_, err := io.ReadFull(rr.in, rr.scratch[:n])
	return rr.scratch[:n], err
}

// next reads one simple reply or one chunk, and reports whether that ends the
// request. After an error the stream is of no more use.
func (rr *replyReader) next() (cookie uint64, complete bool, err error) {
	header, err := rr.take(16)
	if err != nil {
		return 0, false, err
	}
	magic, word, cookie := be.Uint32(header), be.Uint32(header[4:]), be.Uint64(header[8:])
	r := rr.find(cookie)
	if r == nil || magic != simpleMagic && magic != chunkMagic {
		return 0, false, protocolError("a reply to no request")
	}
	if magic == simpleMagic {
		r.err = cmp.Or(r.err, serverError(word))
		if word == 0 && r.command == cmdRead {
			_, err = io.ReadFull(rr.in, r.data)
		}
		return cookie, true, err
	}
	if header, err = rr.take(4); err != nil {
		return 0, false, err
	}
	if err := rr.chunk(r, uint16(word), int64(be.Uint32(header))); err != nil {
		return 0, false, err
	}
	complete = word>>16&chunkDone != 0
	if complete && r.err == nil && r.command == cmdRead && !r.whollyFilled() {
		return 0, false, protocolError("the chunks of a read do not add up")
	}
	return cookie, complete, nil
}

func (rr *replyReader) chunk(r *request, kind uint16, length int64) error {
	switch {
	case kind == chunkNone && length == 0:
		return nil
	case r.command == cmdRead && (kind == chunkData && length > 8 || kind == chunkHole && length == 12):
		return rr.content(r, kind, length)
	case r.command == cmdBlockStatus && kind == chunkStatus && length >= 12 && length <= maxPayload:
		fields, err := rr.take(12)
		if err != nil {
			return err
		}
		if be.Uint32(fields) == rr.statusID {
			r.statusRun, r.status = int64(be.Uint32(fields[4:])), be.Uint32(fields[8:])
		}
		_, err = rr.in.Discard(int(length - 12))
		return err
	case kind&chunkError != 0 && length >= 6 && length <= maxPayload:
		code, err := rr.take(4)
		if err != nil {
			return err
		}
		r.err = cmp.Or(r.err, serverError(be.Uint32(code)), errors.New("the server answered with an error"))
		_, err = rr.in.Discard(int(length - 4))
		return err
	}
	return protocolError("a chunk of type %d and %d bytes for command %d", kind, length, r.command)
}

// content reads a data chunk (offset 8 | data) or a hole (offset 8 | length 4).
func (rr *replyReader) content(r *request, kind uint16, length int64) error {
	size := 8
	if kind == chunkHole {
		size = 12
	}
	fields, err := rr.take(size)
	if err != nil {
		return err
	}
	start, n := int64(be.Uint64(fields))-r.off, length-8
	if kind == chunkHole {
		n = int64(be.Uint32(fields[8:]))
	}
	if start < 0 || n == 0 || n > r.length-start || len(r.pieces) == maxPieces {
		return protocolError("a chunk outside its read")
	}
	if start == r.filled {
		r.filled += n
	} else {
		r.pieces = append(r.pieces, span{start, start + n})
	}
	if kind == chunkHole {
		clear(r.data[start : start+n])
		return nil
	}
	_, err = io.ReadFull(rr.in, r.data[start:start+n])
	return err
}

func (r *request) whollyFilled() bool {
	slices.SortFunc(r.pieces, func(a, b span) int { return cmp.Compare(a.start, b.start) })
	for _, piece := range r.pieces {
		if piece.start != r.filled {
			return false
		}
		r.filled = piece.end
	}
	return r.filled == r.length
}
