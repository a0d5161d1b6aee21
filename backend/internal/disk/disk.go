// Package disk has what all backends share: their errors, and the means to
// align, order and group their I/O.
package disk

import (
	"errors"
	"fmt"

	"github.com/cardd/cardd/internal/leaf/fault"
)

// Disk is backend.Disk, which documents it.
type Disk interface {
	Size() int64
	Read(p []byte, off int64) error
	Write(p []byte, off int64) error
	Trim(off, length int64) error
	Flush() error
	Close() error
}

// Package backend exports and documents these errors.
var (
	ErrNoSpace     = fault.ErrNoSpace
	ErrReadOnly    = errors.New("the backend is read-only")
	ErrUnavailable = fault.ErrUnreachable
	ErrFenced      = fault.ErrFenced
)

// ErrHeldByCluster is backend.ErrHeldByCluster.
var ErrHeldByCluster = fault.ErrHeldByCluster

// ErrClosed is the answer of a disk after Close.
var ErrClosed = fmt.Errorf("%w: it was closed", ErrUnavailable)

// CheckRange fails unless the range lies within size.
func CheckRange(size, off, length int64) error {
	if off < 0 || length < 0 || length > size-off {
		return fmt.Errorf("%d bytes at offset %d lie outside a disk of %d bytes", length, off, size)
	}
	return nil
}

// RoundDown rounds n down to a multiple of unit, a power of two.
func RoundDown(n, unit int64) int64 { return n &^ (unit - 1) }

// RoundUp rounds n up to a multiple of unit, a power of two.
func RoundUp(n, unit int64) int64 { return RoundDown(n+unit-1, unit) }
