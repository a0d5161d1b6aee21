package scsi

import (
	"errors"
	"fmt"

	"github.com/cardd/cardd/backend"
)

// sense is the reason for a CHECK CONDITION.
type sense struct {
	key, asc, ascq byte
	information    uint32
	hasInformation bool
	specific       [3]byte
}

func (s sense) Error() string { return fmt.Sprintf("sense %02X/%02X/%02X", s.key, s.asc, s.ascq) }

// status is an answer other than GOOD that has no sense data.
type status byte

func (s status) Error() string { return fmt.Sprintf("status %02X", byte(s)) }

const (
	errBusy     = status(StatusBusy)
	errConflict = status(StatusReservationConflict)
)

const (
	keyNotReady       = 0x02
	keyMediumError    = 0x03
	keyIllegalRequest = 0x05
	keyUnitAttention  = 0x06
	keyDataProtect    = 0x07
	keyCopyAborted    = 0x0A
	keyAbortedCommand = 0x0B
	keyMiscompare     = 0x0E
)

func newSense(key, asc, ascq byte) sense { return sense{key: key, asc: asc, ascq: ascq} }

var (
	errBecomingReady      = newSense(keyNotReady, 0x04, 0x01)
	errNeedsOperator      = newSense(keyNotReady, 0x04, 0x03)
	errWriteFailed        = newSense(keyMediumError, 0x0C, 0x00)
	errReadFailed         = newSense(keyMediumError, 0x11, 0x00)
	errParameterLength    = newSense(keyIllegalRequest, 0x1A, 0x00)
	errInvalidOpcode      = newSense(keyIllegalRequest, 0x20, 0x00)
	errOutOfRange         = newSense(keyIllegalRequest, 0x21, 0x00)
	errNoSuchLUN          = newSense(keyIllegalRequest, 0x25, 0x00)
	errInvalidParameter   = newSense(keyIllegalRequest, 0x26, 0x00)
	errInvalidRelease     = newSense(keyIllegalRequest, 0x26, 0x04)
	errTooManyCopyTargets = newSense(keyIllegalRequest, 0x26, 0x06)
	errCopyTargetType     = newSense(keyIllegalRequest, 0x26, 0x07)
	errTooManySegments    = newSense(keyIllegalRequest, 0x26, 0x08)
	errSegmentType        = newSense(keyIllegalRequest, 0x26, 0x09)
	errInlineData         = newSense(keyIllegalRequest, 0x26, 0x0B)
	errCannotSave         = newSense(keyIllegalRequest, 0x39, 0x00)
	errTooManyRegistrants = newSense(keyIllegalRequest, 0x55, 0x04)
	errCleared            = newSense(keyUnitAttention, 0x2F, 0x02) // commands cleared by device server
	errWriteProtected     = newSense(keyDataProtect, 0x27, 0x00)
	errSoftwareProtected  = newSense(keyDataProtect, 0x27, 0x02)
	errNoSpace            = newSense(keyDataProtect, 0x27, 0x07)
	errCopyFailed         = newSense(keyCopyAborted, 0x00, 0x00)
	errCopyUnreachable    = newSense(keyCopyAborted, 0x08, 0x04)
	errCopyDeviceType     = newSense(keyCopyAborted, 0x0D, 0x03)
	errCopyInexact        = newSense(keyCopyAborted, 0x26, 0x0A)
	errInterrupted        = newSense(keyAbortedCommand, 0x00, 0x00)
)

// invalidField is INVALID FIELD IN CDB, pointing at the byte.
func invalidField(at byte) sense {
	s := newSense(keyIllegalRequest, 0x24, 0x00)
	s.specific = [3]byte{0xC0, 0, at}
	return s
}

// miscompare names the first byte of the initiator's data that differs.
func miscompare(offset int) sense {
	s := newSense(keyMiscompare, 0x1D, 0x00)
	s.information, s.hasInformation = uint32(offset), true
	return s
}

// diskError chooses the answer to a backend's error. A fault of this host must
// not look like a fault of the medium, or multipath would try no other path.
func diskError(err error, medium sense) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(err, backend.ErrUnavailable), errors.Is(err, backend.ErrFenced):
		return errInterrupted
	case errors.Is(err, backend.ErrNoSpace):
		return errNoSpace
	case errors.Is(err, backend.ErrReadOnly):
		return errWriteProtected
	}
	return medium
}

// fixed encodes s in the fixed format (SPC-4, 4.5.3).
func (s sense) fixed() []byte {
	b := make([]byte, 18)
	b[0], b[2], b[7], b[12], b[13] = 0x70, s.key, 10, s.asc, s.ascq
	if s.hasInformation {
		b[0] |= 0x80
		be.PutUint32(b[3:], s.information)
	}
	copy(b[15:], s.specific[:])
	return b
}

// fail answers with err, which is a status or a sense.
func (c *Command) fail(err error) {
	c.DataIn = c.DataIn[:0]
	var plain status
	if errors.As(err, &plain) {
		c.Status, c.Sense, c.Wanted = byte(plain), nil, 0
		return
	}
	reason := errInterrupted
	errors.As(err, &reason)
	if reason.key != keyMiscompare {
		c.Wanted = 0
	}
	c.Status, c.Sense = StatusCheckCondition, reason.fixed()
}

// failure is the inverse of fail, for an answer from any Unit.
func (c *Command) failure() error {
	switch {
	case c.Status == StatusGood:
		return nil
	case c.Status == StatusCheckCondition && len(c.Sense) >= 14:
		return newSense(c.Sense[2]&0x0F, c.Sense[12], c.Sense[13])
	}
	return status(c.Status)
}
