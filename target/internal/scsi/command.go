// Package scsi is a SCSI disk (SPC-4, SBC-3) over a backend.Disk. It knows no
// transport.
package scsi

import (
	"context"
	"encoding/binary"
	"errors"
	"time"

	"github.com/cardd/cardd/backend"
)

var be = binary.BigEndian

// MaxTransfer is the most bytes that one command moves.
const MaxTransfer = 4 << 20

// The SCSI statuses that a Unit answers with.
const (
	StatusGood                = 0x00
	StatusCheckCondition      = 0x02
	StatusConditionMet        = 0x04
	StatusBusy                = 0x08
	StatusReservationConflict = 0x18
)

// Nexus says who sent a command. The first three fields are the I_T nexus.
type Nexus struct {
	Initiator string
	ISID      [6]byte
	// Port is the target port that the command came through.
	Port uint16
	// Session is random for each login, so that the late loss of an old
	// session cannot hurt its successor.
	Session uint64
}

// Command is one SCSI command and its answer.
type Command struct {
	Nexus Nexus
	LUN   uint64
	CDB   [16]byte
	// DataOut is all the data that the initiator sent.
	DataOut []byte
	// Received, if not zero, is when the last of DataOut came. The command may
	// have waited for a buffer or for its turn since.
	Received time.Time
	// Awaited, if set, returns the latest time at which the initiator is known
	// not to have given up on this path. If that is long ago it asks again, for a
	// later call. Without such proof, a write that was held for long could land
	// after its own retry through another path.
	Awaited func() time.Time
	// DataIn has, on entry, the expected transfer length and any contents. The
	// unit fills it and cuts it to what the command returns.
	DataIn []byte
	// Loan, if set, is empty on entry to TryExecute. If the unit adds to it, it
	// stands for the bytes of DataIn, which are then not filled. The caller returns it.
	Loan *backend.Loan
	// Admit, if set, is called when the command holds its place among
	// overlapping commands, right before it changes the medium or the unit.
	// If it reports false, the command ends with a status that invites a retry.
	// A command that reads before it writes may call it again after the read.
	Admit func() bool

	Status byte
	Sense  []byte
	// Wanted is how many bytes the command had to move, in or out. The
	// transport derives the residual from it.
	Wanted int
}

// Unit is a logical unit.
type Unit interface {
	// TryExecute answers c if it can do so without waiting. If it reports
	// false, the caller passes c to Execute.
	TryExecute(c *Command) bool
	// Execute answers c, and returns only when c can no longer take effect.
	// ctx ends when the command is aborted or its session is lost.
	Execute(ctx context.Context, c *Command)
	// Reset is a LUN or target reset. It returns when the earlier commands of
	// all nexuses have ended.
	Reset(ctx context.Context, n Nexus) error
	// Detach says that a session ended and that its commands have returned.
	Detach(n Nexus)
}

// Busy answers that nothing was done and that the initiator should retry.
func (c *Command) Busy() { c.fail(errBusy) }

// Interrupted answers that the outcome is unknown and that the initiator
// should retry.
func (c *Command) Interrupted() { c.fail(errInterrupted) }

// Cleared is Interrupted in a form that QEMU retries too: a unit attention.
// Use it only where executing the command twice does no harm.
func (c *Command) Cleared() { c.fail(errCleared) }

// WasInterrupted reports whether the answer is that of Interrupted.
func (c *Command) WasInterrupted() bool { return errors.Is(c.failure(), errInterrupted) }

// NotReady answers that the unit is becoming ready, or, if the cause is not
// transient, that it needs an operator.
func (c *Command) NotReady(transient bool) {
	if transient {
		c.fail(errBecomingReady)
	} else {
		c.fail(errNeedsOperator)
	}
}

// reply returns data, cut to the CDB's allocation length. Length fields inside
// data keep their full values, so that the initiator can ask again.
func (c *Command) reply(data []byte, allocation uint32) error {
	c.Wanted = int(min(int64(len(data)), int64(allocation)))
	c.DataIn = c.DataIn[:copy(c.DataIn, data[:c.Wanted])]
	return nil
}

// parameters returns the parameter list, whose length the CDB gave.
func (c *Command) parameters(length uint32) ([]byte, error) {
	if int64(length) > int64(len(c.DataOut)) {
		return nil, errParameterLength
	}
	c.Wanted = int(length)
	return c.DataOut[:length], nil
}

func (c *Command) u16(at int) uint32 { return uint32(be.Uint16(c.CDB[at:])) }
func (c *Command) u32(at int) uint32 { return be.Uint32(c.CDB[at:]) }
