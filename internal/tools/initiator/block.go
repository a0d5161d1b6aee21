package initiator

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
)

// SCSI status codes.
const (
	StatusGood                = 0x00
	StatusCheckCondition      = 0x02
	StatusConditionMet        = 0x04
	StatusBusy                = 0x08
	StatusReservationConflict = 0x18
	StatusTaskSetFull         = 0x28
)

// Sense keys.
const (
	KeyNotReady       = 0x02
	KeyUnitAttention  = 0x06
	KeyAbortedCommand = 0x0b
	KeyMiscompare     = 0x0e
)

// StatusError is a command that the target answered with a failure.
type StatusError struct {
	Status         byte
	Key, ASC, ASCQ byte // zero without sense data
	Sense          []byte
}

func (e *StatusError) Error() string {
	if e.Status == StatusCheckCondition {
		return fmt.Sprintf("CHECK CONDITION %02X/%02X/%02X", e.Key, e.ASC, e.ASCQ)
	}
	return fmt.Sprintf("SCSI status %#02x", e.Status)
}

// Err is nil for GOOD and CONDITION MET, and otherwise a *StatusError.
func (r Result) Err() error {
	if r.Status == StatusGood || r.Status == StatusConditionMet {
		return nil
	}
	e := &StatusError{Status: r.Status, Sense: r.Sense}
	switch b := r.Sense; {
	case len(b) >= 4 && b[0]&0x7e == 0x72:
		e.Key, e.ASC, e.ASCQ = b[1]&0x0f, b[2], b[3]
	case len(b) >= 14:
		e.Key, e.ASC, e.ASCQ = b[2]&0x0f, b[12], b[13]
	}
	return e
}

// exact runs a command that must move all of its data, and repeats it after a
// unit attention.
func (s *Session) exact(ctx context.Context, r Request) error {
	const maxAttentions, commandsCleared = 16, 0x2f
	for try := 0; ; try++ {
		result, err := s.run(ctx, r)
		if err != nil {
			return err
		}
		if err = result.Err(); err == nil {
			if result.Residual != 0 {
				return fmt.Errorf("opcode %#x ended with a residual of %d", r.CDB[0], result.Residual)
			}
			return nil
		}
		if e, _ := errors.AsType[*StatusError](err); e.Key != KeyUnitAttention || try == maxAttentions || s.reportCleared && e.ASC == commandsCleared {
			return err
		}
	}
}

// Capacity asks for the disk's size and sector size, both in bytes.
func (s *Session) Capacity(ctx context.Context) (size int64, sectorSize int, err error) {
	data := make([]byte, 32)
	if err := s.exact(ctx, Request{CDB: []byte{0: 0x9e, 1: 0x10, 13: 32, 15: 0}, In: data}); err != nil {
		return 0, 0, err
	}
	sector := int64(be.Uint32(data[8:]))
	if sector == 0 {
		return 0, 0, errors.New("the target reports a sector size of zero")
	}
	s.sectorSize.Store(sector)
	return int64(be.Uint64(data)+1) * sector, int(sector), nil
}

// rangeCDB builds a 16-byte CDB for a range of bytes.
func (s *Session) rangeCDB(ctx context.Context, opcode, flags byte, off, length int64) ([]byte, error) {
	if s.sectorSize.Load() == 0 {
		if _, _, err := s.Capacity(ctx); err != nil {
			return nil, err
		}
	}
	sector := s.sectorSize.Load()
	if off < 0 || length < 0 || off%sector != 0 || length%sector != 0 || length/sector > math.MaxUint32 {
		return nil, fmt.Errorf("%d bytes at %d are not a range of %d-byte sectors", length, off, sector)
	}
	cdb := []byte{opcode, flags, 15: 0}
	be.PutUint64(cdb[2:], uint64(off/sector))
	be.PutUint32(cdb[10:], uint32(length/sector))
	return cdb, nil
}

func (s *Session) onRange(ctx context.Context, opcode, flags byte, off, length int64, r Request) (err error) {
	if r.CDB, err = s.rangeCDB(ctx, opcode, flags, off, length); err != nil {
		return err
	}
	return s.exact(ctx, r)
}

// Read fills p with one READ(16). Here and below, ranges are whole sectors.
func (s *Session) Read(ctx context.Context, p []byte, off int64) error {
	return s.onRange(ctx, 0x88, 0, off, int64(len(p)), Request{In: p})
}

// Write stores p with one WRITE(16).
func (s *Session) Write(ctx context.Context, p []byte, off int64) error {
	return s.onRange(ctx, 0x8a, 0, off, int64(len(p)), Request{Out: p})
}

// WriteFUA is Write with force unit access.
func (s *Session) WriteFUA(ctx context.Context, p []byte, off int64) error {
	return s.onRange(ctx, 0x8a, 0x08, off, int64(len(p)), Request{Out: p})
}

// CompareAndWrite stores next if the range holds old, and reports whether it did.
func (s *Session) CompareAndWrite(ctx context.Context, old, next []byte, off int64) (swapped bool, err error) {
	if len(old) != len(next) {
		return false, errors.New("the old and new data differ in length")
	}
	err = s.onRange(ctx, 0x89, 0, off, int64(len(old)), Request{Out: slices.Concat(old, next)})
	if e, ok := errors.AsType[*StatusError](err); ok && e.Key == KeyMiscompare {
		return false, nil
	}
	return err == nil, err
}

// Flush runs SYNCHRONIZE CACHE on the whole disk.
func (s *Session) Flush(ctx context.Context) error {
	return s.exact(ctx, Request{CDB: []byte{0x35, 9: 0}})
}

// Unmap deallocates a range.
func (s *Session) Unmap(ctx context.Context, off, length int64) error {
	extent, err := s.rangeCDB(ctx, 0, 0, off, length)
	if err != nil {
		return err
	}
	list := []byte{1: 22, 3: 16, 23: 0}
	copy(list[8:], extent[2:14])
	return s.exact(ctx, Request{CDB: []byte{0x42, 8: 24, 9: 0}, Out: list})
}

// Prefetch hints that a range will be read, and does not wait for it to load.
func (s *Session) Prefetch(ctx context.Context, off, length int64) error {
	return s.onRange(ctx, 0x90, 0x02, off, length, Request{})
}
