// Package initiator is a pipelined iSCSI initiator for tests, benchmarks and
// trace replay. It shares no code with the target, and treats any departure
// from RFC 7143 that it notices as the end of the session.
package initiator

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
)

const (
	opNopOut     = 0x00
	opCommand    = 0x01
	opManage     = 0x02
	opLogin      = 0x03
	opText       = 0x04
	opDataOut    = 0x05
	opLogout     = 0x06
	opNopIn      = 0x20
	opResponse   = 0x21
	opManageDone = 0x22
	opLoginDone  = 0x23
	opTextDone   = 0x24
	opDataIn     = 0x25
	opLogoutDone = 0x26
	opR2T        = 0x31
	opAsync      = 0x32
	opReject     = 0x3f

	immediate = 0x40 // in byte 0
	final     = 0x80 // in byte 1
	continued = 0x40 // in byte 1 of login and text PDUs

	noTag = 0xffffffff
)

var (
	be         = binary.BigEndian
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
)

// header is a basic header segment (RFC 7143, section 11.2.1).
type header [48]byte

func (h *header) get(at int) uint32    { return be.Uint32(h[at:]) }
func (h *header) put(at int, v uint32) { be.PutUint32(h[at:], v) }

// framing is how PDUs are wrapped on a connection.
type framing struct {
	headerDigest, dataDigest bool
	maxReceive               int
}

func (f framing) append(b []byte, h *header, data []byte) []byte {
	h.put(4, uint32(len(data)))
	start := len(b)
	b = append(b, h[:]...)
	if f.headerDigest {
		b = appendDigest(b, start)
	}
	start = len(b)
	b = append(b, data...)
	b = append(b, make([]byte, -len(data)&3)...)
	if f.dataDigest && len(data) > 0 {
		b = appendDigest(b, start)
	}
	return b
}

func appendDigest(b []byte, from int) []byte {
	return binary.LittleEndian.AppendUint32(b, crc32.Checksum(b[from:], castagnoli))
}

// read returns the next PDU's data, which is valid until the next read.
func (f framing) read(r *bufio.Reader, h *header) ([]byte, error) {
	b, err := take(r, len(h), f.headerDigest)
	if err != nil {
		return nil, err
	}
	copy(h[:], b)
	n := int(h.get(4))
	if n > f.maxReceive {
		return nil, fmt.Errorf("the target sent a segment of %d bytes; the limit is %d", n, f.maxReceive)
	}
	b, err = take(r, (n+3)&^3, f.dataDigest && n > 0)
	if err != nil {
		return nil, err
	}
	return b[:n], nil
}

func take(r *bufio.Reader, n int, digest bool) ([]byte, error) {
	total := n
	if digest {
		total += 4
	}
	b, err := r.Peek(total)
	if err != nil {
		if len(b) > 0 && errors.Is(err, io.EOF) {
			err = io.ErrUnexpectedEOF
		}
		return nil, err
	}
	if digest && binary.LittleEndian.Uint32(b[n:]) != crc32.Checksum(b[:n], castagnoli) {
		return nil, errors.New("the target sent a wrong digest")
	}
	_, err = r.Discard(total)
	return b[:n], err
}
