package layer

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/leaf/fault"
)

// A sealed layer with a disk node is read through that node:
//
//	request: layer ID (16) | offset (8) | length (4)
//	reply:   zero (1) | file size (8) | file identity (8) | data
const (
	remoteRequestSize = 28
	remoteReplyHead   = 17
	remoteReadMax     = 1 << 20
	remotePatience    = 8 * time.Second
	remoteRetryPause  = 100 * time.Millisecond
)

var be = binary.BigEndian

// remoteFile is the stored bytes of a sealed layer on its disk node.
type remoteFile struct {
	peers    Caller
	record   catalog.Layer
	size     atomic.Int64
	identity uint64
	closed   func()
	// rewritten is set once a merge has changed the file.
	rewritten atomic.Bool
	pinging   atomic.Bool
	// failure is why the last call failed, until one succeeds.
	failure atomic.Pointer[error]
}

func openRemote(peers Caller, record catalog.Layer) (*remoteFile, error) {
	file := &remoteFile{peers: peers, record: record}
	ctx, cancel := context.WithTimeout(context.Background(), remotePatience)
	defer cancel()
	reply, err := file.ask(ctx, 0, 0)
	if err != nil {
		return nil, err
	}
	file.size.Store(int64(be.Uint64(reply[1:])))
	file.identity = be.Uint64(reply[9:])
	return file, nil
}

func (f *remoteFile) ask(ctx context.Context, off int64, length int) ([]byte, error) {
	id := catalog.IDBytes(f.record.ID)
	request := be.AppendUint32(be.AppendUint64(id[:], uint64(off)), uint32(length))
	reply, err := f.peers.Call(ctx, f.record.DiskNode, request, nil)
	switch {
	case errors.Is(err, fault.ErrMedium):
		return nil, fmt.Errorf("disk node %s: %w", f.record.DiskNode, err)
	case err != nil:
	case len(reply) != remoteReplyHead+length:
		err = errors.New("reply of the wrong length")
	default:
		f.failure.Store(nil)
		return reply, nil
	}
	err = fmt.Errorf("%w: disk node %s: %w", backend.ErrUnavailable, f.record.DiskNode, err)
	f.failure.Store(&err)
	return nil, err
}

func (f *remoteFile) Read(p []byte, off int64) error {
	for part := range slices.Chunk(p, remoteReadMax) {
		if err := f.readPart(part, off); err != nil {
			return err
		}
		off += int64(len(part))
	}
	return nil
}

func (f *remoteFile) readPart(p []byte, off int64) error {
	ctx, cancel := context.WithTimeout(context.Background(), remotePatience)
	defer cancel()
	reply, err := f.ask(ctx, off, len(p))
	for errors.Is(err, backend.ErrUnavailable) && ctx.Err() == nil {
		time.Sleep(remoteRetryPause)
		reply, err = f.ask(ctx, off, len(p))
	}
	if err != nil {
		return err
	}
	if be.Uint64(reply[9:]) != f.identity {
		f.rewritten.Store(true)
	}
	copy(p, reply[remoteReplyHead:])
	return f.checkSame()
}

// Check fails while the disk node does, or if the file must be opened anew.
func (f *remoteFile) Check() error {
	if failure := f.failure.Load(); failure != nil {
		return *failure
	}
	return f.checkSame()
}

func (f *remoteFile) checkSame() error {
	if f.rewritten.Load() {
		return fmt.Errorf("%w: %s was rewritten by a merge", backend.ErrUnavailable, f.record.Backend)
	}
	return nil
}

// Refresh lets a reader see what a merge has appended.
func (f *remoteFile) Refresh() error {
	ctx, cancel := context.WithTimeout(context.Background(), remotePatience)
	defer cancel()
	reply, err := f.ask(ctx, 0, 0)
	if err == nil {
		f.size.Store(max(f.Size(), int64(be.Uint64(reply[1:]))))
	}
	return err
}

// Shared is as for a guard.
func (f *remoteFile) Shared() bool { return f.record.Merging }

// ping asks the disk node for no bytes.
func (f *remoteFile) ping() {
	defer f.pinging.Store(false)
	ctx, cancel := context.WithTimeout(context.Background(), pingLimit)
	defer cancel()
	if reply, err := f.ask(ctx, 0, 0); err == nil && be.Uint64(reply[9:]) != f.identity {
		f.rewritten.Store(true)
	}
}

func (f *remoteFile) Size() int64               { return f.size.Load() }
func (f *remoteFile) Write([]byte, int64) error { return backend.ErrReadOnly }
func (f *remoteFile) Trim(int64, int64) error   { return backend.ErrReadOnly }
func (f *remoteFile) Flush() error              { return nil }

func (f *remoteFile) Close() error {
	f.closed()
	return nil
}

// Serve answers another node's read of a layer whose disk node this is. Its errors
// hide their causes, such as a lock, which the caller could take for its own.
func (s *Store) Serve(_ context.Context, _ string, request, reply []byte) ([]byte, error) {
	if len(request) != remoteRequestSize {
		return nil, errors.New("malformed layer read")
	}
	off, length := int64(be.Uint64(request[16:])), int(be.Uint32(request[24:]))
	entry, err := s.acquireID([16]byte(request))
	if err != nil {
		return nil, fault.Errorf(backend.ErrUnavailable, "%s", err)
	}
	defer s.release(entry)
	if g := entry.guard(); g != nil && g.merging {
		_ = g.Refresh() // or else the range is refused
	}
	if off < 0 || length > remoteReadMax || off > entry.file.Size()-int64(length) {
		return nil, errors.New("layer read out of range")
	}
	if err := entry.trouble(); err != nil {
		return nil, fault.Errorf(backend.ErrUnavailable, "%s", err)
	}
	answer := be.AppendUint64(append(reply, 0), uint64(entry.file.Size()))
	answer = be.AppendUint64(answer, entry.identity)
	answer = slices.Grow(answer, length)[:len(answer)+length]
	switch err := entry.file.Read(answer[len(answer)-length:], off); {
	case errors.Is(err, backend.ErrUnavailable):
		s.retire(entry)
		return nil, fault.Errorf(backend.ErrUnavailable, "%s", err)
	case err != nil:
		return nil, fault.Errorf(fault.ErrMedium, "%s", err)
	}
	return answer, nil
}
