package route

import (
	"encoding/binary"
	"errors"
	"slices"
	"time"

	"github.com/cardd/cardd/internal/core/routing"
	"github.com/cardd/cardd/target"
)

// Messages between the volumes of two nodes, big-endian, versioned by the peer protocol:
//
//	every request: op (1) | volume ID (16) | body
//	command, reset, detach:
//	    term (8) | sender's epoch (8) | deadline on the owner's clock (8) | flags (1) |
//	    port (2) | ISID (6) | session (8) | LUN (8) | CDB (16) | data-in length (4) |
//	    name length (2) | initiator name | data out
//	their reply:
//	    verdict (1) | owner's clock (8) | status (1) | wanted (8) | data length (4) |
//	    sense length (1) | lease count (1) | data in | sense | a version (8) for each lease
//	recall: first extent (8) | last extent (8)
//	probe: empty, or one byte if no operator asked for the move
//	other bodies are JSON.
type op byte

const (
	opCommand op = iota + 1
	opReset
	opDetach
	opRecall
	opProbe
	opOffer
	opCatchUp
	opSibling
	opExpect
)

const (
	flagWantsLease = 1 << iota
	flagWatchesPorts
)

const (
	addressSize     = 17
	requestHeadSize = 71
	replyHeadSize   = 24
)

var (
	be           = binary.BigEndian
	errMalformed = errors.New("malformed volume message")
)

// request is a command, reset or detach on its way to the owner.
type request struct {
	op          op
	term, epoch uint64
	deadline    time.Duration
	flags       byte
	command     *target.Command
	// borrower is set for the reads and writes of another volume's copy. It is not sent.
	borrower *borrowedUnit
}

func appendAddress(b []byte, o op, volume [16]byte) []byte {
	return append(append(b, byte(o)), volume[:]...)
}

func appendRequest(b []byte, r request) []byte {
	c := r.command
	b = be.AppendUint64(be.AppendUint64(be.AppendUint64(b, r.term), r.epoch), uint64(r.deadline))
	b = append(be.AppendUint16(append(b, r.flags), c.Nexus.Port), c.Nexus.ISID[:]...)
	b = append(be.AppendUint64(be.AppendUint64(b, c.Nexus.Session), c.LUN), c.CDB[:]...)
	b = be.AppendUint16(be.AppendUint32(b, uint32(len(c.DataIn))), uint16(len(c.Nexus.Initiator)))
	return append(append(b, c.Nexus.Initiator...), c.DataOut...)
}

// parseRequest decodes a body. It also starts the reply, so that the command's
// data is read straight into it.
func parseRequest(o op, body, reply []byte) (r request, started []byte, err error) {
	if len(body) < requestHeadSize {
		return r, nil, errMalformed
	}
	wanted, nameEnd := int(be.Uint32(body[65:])), requestHeadSize+int(be.Uint16(body[69:]))
	if wanted > target.MaxTransfer || nameEnd > len(body) {
		return r, nil, errMalformed
	}
	reply = slices.Grow(reply[:0], replyHeadSize+wanted+128)[:replyHeadSize+wanted]
	return request{
		op: o, term: be.Uint64(body), epoch: be.Uint64(body[8:]), deadline: time.Duration(be.Uint64(body[16:])), flags: body[24],
		command: &target.Command{
			Nexus: target.Nexus{
				Initiator: string(body[requestHeadSize:nameEnd]), Port: be.Uint16(body[25:]),
				ISID: [6]byte(body[27:]), Session: be.Uint64(body[33:]),
			},
			LUN: be.Uint64(body[41:]), CDB: [16]byte(body[49:]),
			DataOut: body[nameEnd:], DataIn: reply[replyHeadSize:len(reply):len(reply)],
		},
	}, reply, nil
}

// finishReply completes what parseRequest started.
func finishReply(reply []byte, v routing.Verdict, now time.Duration, c *target.Command, versions []uint64) []byte {
	if v != routing.Executed {
		c, versions = &target.Command{}, nil
	}
	data := reply[replyHeadSize : replyHeadSize+len(c.DataIn)]
	if len(data) > 0 && &data[0] != &c.DataIn[0] {
		copy(data, c.DataIn)
	}
	reply[0], reply[9], reply[22], reply[23] = byte(v), c.Status, byte(len(c.Sense)), byte(len(versions))
	be.PutUint64(reply[1:], uint64(now))
	be.PutUint64(reply[10:], uint64(c.Wanted))
	be.PutUint32(reply[18:], uint32(len(data)))
	reply = append(reply[:replyHeadSize+len(data)], c.Sense...)
	for _, version := range versions {
		reply = be.AppendUint64(reply, version)
	}
	return reply
}

// parseReply puts the result of an executed request into c.
func parseReply(reply []byte, c *target.Command) (v routing.Verdict, ownerNow time.Duration, versions []uint64, err error) {
	if len(reply) < replyHeadSize || routing.Verdict(reply[0]) > routing.Offline {
		return routing.Unknown, 0, nil, errMalformed
	}
	v, ownerNow = routing.Verdict(reply[0]), time.Duration(be.Uint64(reply[1:]))
	dataLength, senseLength, leases := int(be.Uint32(reply[18:])), int(reply[22]), int(reply[23])
	rest := reply[replyHeadSize:]
	if dataLength > len(c.DataIn) || len(rest) != dataLength+senseLength+8*leases {
		return routing.Unknown, 0, nil, errMalformed
	}
	if v != routing.Executed {
		return v, ownerNow, nil, nil
	}
	c.Status, c.Wanted = reply[9], int(be.Uint64(reply[10:]))
	c.DataIn = c.DataIn[:copy(c.DataIn, rest[:dataLength])]
	c.Sense = append([]byte(nil), rest[dataLength:][:senseLength]...)
	for rest = rest[dataLength+senseLength:]; len(rest) > 0; rest = rest[8:] {
		versions = append(versions, be.Uint64(rest))
	}
	return v, ownerNow, versions, nil
}
