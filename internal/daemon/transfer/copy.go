// Package transfer moves whole images, without their holes, between disks,
// files and the stream of the admin API. The node and the command line share it.
package transfer

import (
	"bytes"
	"context"
	"errors"
	"io"

	"golang.org/x/sync/errgroup"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/internal/leaf/pagebuf"
)

const (
	// maxPiece is the most data that moves at once.
	maxPiece = 1 << 20
	// maxSkip is the longest hole between two reports of progress.
	maxSkip = 1 << 30
	// holeUnit is the cluster of a qcow2 image. Shorter runs of zeros are copied.
	holeUnit = 64 << 10
	// diskWrites is how many writes to a disk are in flight.
	diskWrites = 4
)

// Readable is a disk that can be copied.
type Readable interface {
	backend.Mapper
	Size() int64
	Read(p []byte, off int64) error
}

// Source gives an image's data in rising order. What it leaves out is zeros.
type Source interface {
	Size() int64
	// next puts the n bytes at off into a buffer of maxPiece bytes. With n 0 it
	// has only come as far as off. After the whole image the error is io.EOF.
	next(buffer []byte) (off int64, n int, err error)
}

// Sink takes an image's data in rising order.
type Sink interface {
	// Begin comes first. If it comes again, the image starts over.
	Begin(size int64) error
	// Write with no bytes says that the image has come as far as off.
	Write(p []byte, off int64) error
}

// Step hears how far a copy has come. Its error ends the copy.
type Step = func(done, total int64) error

// Scan is the Source that reads what is mapped of a disk.
func Scan(disk Readable) Source { return &scanner{disk: disk, size: disk.Size()} }

type scanner struct {
	disk Readable
	// The bytes from off to mappedEnd are known to be mapped.
	size, off, mappedEnd int64
}

func (s *scanner) Size() int64 { return s.size }

func (s *scanner) next(buffer []byte) (off int64, n int, err error) {
	if s.off == s.size {
		return 0, 0, io.EOF
	}
	for limit := min(s.size, s.off+maxSkip); s.off >= s.mappedEnd; {
		if s.off == limit {
			return s.off, 0, nil
		}
		run, mapped, err := s.disk.Mapped(s.off, limit-s.off)
		if err != nil {
			return 0, 0, notEOF(err)
		}
		if mapped {
			s.mappedEnd = s.off + run
		} else {
			s.off += run
		}
	}
	// Whole clusters, so that a finely scattered file costs few reads and writes.
	end := min(s.size, (s.mappedEnd+holeUnit-1)&^(holeUnit-1), (s.off+maxPiece)&^(holeUnit-1))
	off, s.off = s.off, end
	return off, int(end - off), notEOF(s.disk.Read(buffer[:end-off], off))
}

// notEOF keeps a failure from passing for the end of an image.
func notEOF(err error) error {
	if errors.Is(err, io.EOF) {
		return errors.New(err.Error())
	}
	return err
}

// Fill copies an image to a disk that reads as zeros. It does not flush.
func Fill(to backend.Disk, from Source, step Step) error {
	return pump(from, diskWrites, step, func(p []byte, off int64) error {
		if len(p) == 0 {
			return nil
		}
		return to.Write(p, off)
	})
}

// Send copies an image to a sink.
func Send(to Sink, from Source, step Step) error {
	if err := to.Begin(from.Size()); err != nil {
		return err
	}
	return pump(from, 1, step, to.Write)
}

// pump reads on while up to depth writes run.
func pump(from Source, depth int, step Step, write func(p []byte, off int64) error) (err error) {
	writes, failed := errgroup.WithContext(context.Background())
	writes.SetLimit(depth)
	for err == nil && failed.Err() == nil {
		buffer := pagebuf.Get(maxPiece)
		off, n, failure := from.next(buffer.Bytes)
		if err = failure; err != nil {
			buffer.Release()
			break
		}
		writes.Go(func() error {
			defer buffer.Release()
			return writeData(buffer.Bytes[:n], off, write)
		})
		err = notEOF(step(off+int64(n), from.Size()))
	}
	if failure := writes.Wait(); failure != nil {
		return failure
	}
	if errors.Is(err, io.EOF) {
		return step(from.Size(), from.Size())
	}
	return err
}

var zeros [holeUnit]byte

// writeData writes the runs of p that are not zeros, or if there are none, no bytes at its end.
func writeData(p []byte, off int64, write func(p []byte, off int64) error) error {
	start, wrote := 0, false
	for at := 0; at < len(p); {
		end := min(len(p), at+holeUnit-int((off+int64(at))%holeUnit))
		if bytes.Equal(p[at:end], zeros[:end-at]) {
			if start < at {
				if err := write(p[start:at], off+int64(start)); err != nil {
					return err
				}
				wrote = true
			}
			start = end
		}
		at = end
	}
	if start == len(p) && wrote {
		return nil
	}
	return write(p[start:], off+int64(start))
}
