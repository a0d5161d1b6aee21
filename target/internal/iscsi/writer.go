package iscsi

import (
	"encoding/binary"
	"errors"
	"net"
	"os"
	"time"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/internal/leaf/rawio"
)

// reply is a PDU to send, or all the Data-In PDUs of one command. It gets its
// sequence numbers on the way out.
type reply struct {
	h    header
	data []byte
	slot bool // sending it opens the command window by one
	// At most one of these owns data, and is released once it is sent.
	task  *task
	arena *arena
	// loan, unless it is nil or empty, has the bytes in data's place.
	loan *backend.Loan
}

const pdusPerWrite = 64

var errWouldBlock = errors.New("the socket is full")

// pduWriter sends batches of replies, many PDUs to a system call.
type pduWriter struct {
	conn   net.Conn
	direct *rawio.Writer
	stall  time.Duration

	params                     params
	statSN, expCmdSN, maxCmdSN uint32

	batch         []reply
	encoded, sent int    // replies of batch
	offset        int    // bytes of batch[encoded] that are encoded
	dataSN        uint32 // and its PDUs

	frames []byte
	pieces [][]byte
	unsent net.Buffers // the tail of pieces
}

func newWriter(conn net.Conn, stall time.Duration) *pduWriter {
	return &pduWriter{conn: conn, direct: rawio.NewWriter(conn), stall: stall, params: defaultParams}
}

func (w *pduWriter) idle() bool { return w.sent == len(w.batch) }

// load starts on a batch, and returns the last one's memory.
func (w *pduWriter) load(batch []reply) []reply {
	old := w.batch
	clear(old)
	w.batch, w.encoded, w.sent = batch, 0, 0
	return old[:0]
}

// write sends part of the batch, and returns the replies that it is done with.
// With errWouldBlock it must be called again; another error drops the batch.
func (w *pduWriter) write(mayBlock bool) (done []reply, err error) {
	if len(w.unsent) == 0 {
		w.encode()
	}
	if w.unsent = w.direct.Try(w.unsent); len(w.unsent) > 0 {
		if !mayBlock {
			return nil, errWouldBlock
		}
		err = w.writeBlocking()
	}
	if err != nil {
		w.unsent, w.encoded, w.offset, w.dataSN = nil, len(w.batch), 0, 0
	}
	clear(w.pieces)
	done, w.sent = w.batch[w.sent:w.encoded], w.encoded
	return done, err
}

func (w *pduWriter) writeBlocking() error {
	for {
		if err := w.conn.SetWriteDeadline(time.Now().Add(w.stall)); err != nil {
			return err
		}
		n, err := w.unsent.WriteTo(w.conn)
		switch {
		case err == nil:
			return w.conn.SetWriteDeadline(time.Time{})
		case !errors.Is(err, os.ErrDeadlineExceeded):
			return err
		case n == 0:
			return errNotReading
		}
	}
}

func (w *pduWriter) encode() {
	w.frames, w.pieces = w.frames[:0], w.pieces[:0]
	for n := 0; n < pdusPerWrite && w.encoded < len(w.batch); n++ {
		r := &w.batch[w.encoded]
		if r.h.opcode() == opDataIn {
			w.encodeDataIn(r)
			continue
		}
		r.h.put(atStatSN, w.statSN)
		if op := r.h.opcode(); op != opR2T && (op != opNopIn || r.h.get(atTaskTag) != noTag) {
			w.statSN++
		}
		w.encodePDU(&r.h, r, 0, len(r.data))
		w.encoded++
	}
	w.unsent = w.pieces
}

// encodeDataIn cuts the next PDU from r, whose header is that of the last.
func (w *pduWriter) encodeDataIn(r *reply) {
	start := w.offset
	burstEnd := start - start%w.params.maxBurst + w.params.maxBurst
	end := min(len(r.data), burstEnd, start+w.params.maxSend)
	h := r.h
	h.put(atDataSN, w.dataSN)
	h.put(atOffset, uint32(start))
	if end == len(r.data) {
		h.put(atStatSN, w.statSN)
		w.statSN++
		w.encoded, w.offset, w.dataSN = w.encoded+1, 0, 0
	} else {
		h[1], h[3] = 0, 0
		h.put(atResidual, 0)
		if end == burstEnd {
			h[1] = flagFinal
		}
		w.offset, w.dataSN = end, w.dataSN+1
	}
	w.encodePDU(&h, r, start, end)
}

// encodePDU appends h and a range of r's data to pieces. If frames moves as it
// grows, earlier pieces keep its old memory, which stays as it is.
func (w *pduWriter) encodePDU(h *header, r *reply, from, to int) {
	data := r.data[from:to]
	h.setDataLength(len(data))
	h.put(atExpCmdSN, w.expCmdSN)
	h.put(atMaxCmdSN, w.maxCmdSN)
	start := len(w.frames)
	w.frames = append(w.frames, h[:]...)
	if w.params.headerDigest {
		w.frames = binary.LittleEndian.AppendUint32(w.frames, checksum(w.frames[start:], nil))
	}
	w.pieces = append(w.pieces, w.frames[start:])
	if len(data) == 0 {
		return
	}
	if h.opcode() == opDataIn && r.loan != nil && !r.loan.Empty() {
		w.pieces = r.loan.AppendRange(w.pieces, from, to)
	} else {
		w.pieces = append(w.pieces, data)
	}
	start = len(w.frames)
	w.frames = append(w.frames, "\x00\x00\x00"[:padding(len(data))]...)
	if w.params.dataDigest {
		w.frames = binary.LittleEndian.AppendUint32(w.frames, checksum(data, w.frames[start:]))
	}
	if len(w.frames) > start {
		w.pieces = append(w.pieces, w.frames[start:])
	}
}
