package iscsi

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
)

// A PDU (RFC 7143, section 11.2):
//
//	header (48) | extra headers | CRC32C? | data | padding to 4 | CRC32C?
//
//	 0  immediate bit, opcode | flags | 2 bytes by opcode
//	 4  extra header words | data length (3)
//	 8  LUN (8), or ISID (6) and TSIH (2)
//	16  initiator task tag
//	20  target transfer tag, or by opcode
//	24  CmdSN      or  StatSN
//	28  ExpStatSN  or  ExpCmdSN
//	32  by opcode  or  MaxCmdSN
//	36  by opcode (12)
type header [headerSize]byte

const headerSize = 48

// Offsets of 32-bit fields.
const (
	atTaskTag     = 16
	atTransferTag = 20
	atLength      = 20 // expected data transfer length of a command
	atRefTag      = 20 // the task that ABORT TASK names
	atCmdSN       = 24
	atStatSN      = 24
	atExpStatSN   = 28
	atExpCmdSN    = 28
	atMaxCmdSN    = 32
	atRefCmdSN    = 32
	atCDB         = 32
	atDataSN      = 36 // also R2TSN
	atOffset      = 40
	atResidual    = 44
	atDesired     = 44 // bytes that an R2T asks for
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
)

// Flags in byte 1.
const (
	flagFinal     = 0x80
	flagTransit   = 0x80 // login
	flagContinue  = 0x40 // login and text
	flagRead      = 0x40 // command
	flagWrite     = 0x20 // command
	flagOverflow  = 0x04
	flagUnderflow = 0x02
	flagStatus    = 0x01 // Data-In
)

const noTag = 0xffffffff

var (
	be         = binary.BigEndian
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
)

func (h *header) get(at int) uint32    { return be.Uint32(h[at:]) }
func (h *header) put(at int, v uint32) { be.PutUint32(h[at:], v) }
func (h *header) opcode() byte         { return h[0] & 0x3f }
func (h *header) immediate() bool      { return h[0]&0x40 != 0 }
func (h *header) has(flag byte) bool   { return h[1]&flag != 0 }
func (h *header) lun() uint64          { return be.Uint64(h[8:]) }
func (h *header) dataLength() int      { return int(h.get(4) & 0xffffff) }
func (h *header) setDataLength(n int)  { h.put(4, uint32(n)) }

// answer starts the header of a reply to h.
func (h *header) answer(opcode byte) header {
	a := header{opcode, flagFinal}
	a.put(atTaskTag, h.get(atTaskTag))
	return a
}

func padding(n int) int { return -n & 3 }

// before compares sequence numbers, which wrap (RFC 1982).
func before(a, b uint32) bool { return int32(a-b) < 0 }

// Reasons in a Reject PDU.
const (
	rejectDataDigest   = 0x02
	rejectProtocol     = 0x04
	rejectNotSupported = 0x05
	rejectImmediate    = 0x06
	rejectField        = 0x09
)

// violation is a PDU that ends its connection, after a Reject with this reason.
type violation struct {
	reason byte
	text   string
}

func (v *violation) Error() string { return v.text }

func violationf(format string, args ...any) error {
	return &violation{rejectProtocol, fmt.Sprintf(format, args...)}
}

var errHeaderDigest = errors.New("wrong header digest")

// pduReader reads a PDU in two steps, so that its data can go straight to
// where the header says it belongs.
type pduReader struct {
	r                        io.Reader
	headerDigest, dataDigest bool
	maxData                  int
	h                        header
	tail                     [8]byte
}

// next reads a header into p.h. One call of data or skip must follow.
func (p *pduReader) next() error {
	if _, err := io.ReadFull(p.r, p.h[:]); err != nil {
		return err
	}
	// Extra headers serve long CDBs and bidirectional commands, which units
	// refuse by their opcodes.
	var extra []byte
	if words := int(p.h[4]); words > 0 {
		if p.h.opcode() != opCommand {
			return violationf("extra headers on opcode %#x", p.h.opcode())
		}
		extra = make([]byte, 4*words)
		if _, err := io.ReadFull(p.r, extra); err != nil {
			return err
		}
	}
	if p.headerDigest {
		if _, err := io.ReadFull(p.r, p.tail[:4]); err != nil {
			return err
		}
		if binary.LittleEndian.Uint32(p.tail[:]) != checksum(p.h[:], extra) {
			return errHeaderDigest
		}
	}
	if n := p.h.dataLength(); n > p.maxData {
		return violationf("a data segment of %d bytes exceeds the limit of %d", n, p.maxData)
	}
	return nil
}

func checksum(a, b []byte) uint32 {
	return crc32.Update(crc32.Checksum(a, castagnoli), castagnoli, b)
}

// tailLength is the number of bytes that follow the data.
func (p *pduReader) tailLength() int {
	n := p.h.dataLength()
	if p.dataDigest && n > 0 {
		return padding(n) + 4
	}
	return padding(n)
}

// data reads the data segment into dst, which has exactly its length.
func (p *pduReader) data(dst []byte) error {
	if len(dst) == 0 {
		return nil
	}
	if _, err := io.ReadFull(p.r, dst); err != nil {
		return err
	}
	if _, err := io.ReadFull(p.r, p.tail[:p.tailLength()]); err != nil {
		return err
	}
	pad := padding(len(dst))
	if p.dataDigest && binary.LittleEndian.Uint32(p.tail[pad:]) != checksum(dst, p.tail[:pad]) {
		return &violation{rejectDataDigest, "wrong data digest"}
	}
	return nil
}

// newData reads the data segment into a new slice.
func (p *pduReader) newData() ([]byte, error) {
	b := make([]byte, p.h.dataLength())
	return b, p.data(b)
}

// skip discards the data segment.
func (p *pduReader) skip() error {
	if p.h.dataLength() == 0 {
		return nil
	}
	_, err := io.CopyN(io.Discard, p.r, int64(p.h.dataLength()+p.tailLength()))
	return err
}
