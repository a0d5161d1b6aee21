package manage

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"io"
	"sync"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/daemon/transfer"
	"github.com/cardd/cardd/internal/leaf/fault"
)

// Download streams a volume or a snapshot from wherever it is open.
func (s *Service) Download(ctx context.Context, name, snapshot string, w io.Writer) error {
	end, err := s.beginTransfer()
	if err != nil {
		return err
	}
	defer end()
	if _, err := s.state(ctx); err != nil {
		return err
	}
	stream, id := transfer.NewEncoder(w), catalog.NewID()
	in := &inbox{sink: stream}
	s.inboxes.Store(id, in)
	_, err = s.atReader(ctx, call{Op: opDownload, Volume: name, Snapshot: snapshot, Node: s.name, Inbox: id}, nil)
	s.inboxes.Delete(id)
	if err != nil && ctx.Err() != nil {
		err = context.Cause(ctx) // such as a revocation
	}
	if in.close(); !stream.Begun() {
		return err
	}
	return cmp.Or(err, stream.Finish(err))
}

// atReader is atOwner, but runs here for the snapshot of a deleted volume.
func (s *Service) atReader(ctx context.Context, c call, progress api.Progress) (answer, error) {
	if c.Snapshot != "" {
		if record, _, err := findSnapshot(visible(ctx, s.cluster.State()), c.Volume, c.Snapshot); err != nil {
			return answer{}, err
		} else if record.Deleted() {
			return s.at(ctx, s.name, c, progress)
		}
	}
	return s.atOwner(ctx, c, progress)
}

// refuseExport answers a caller with a scope. A file on the node would have no labels, and count against no quota.
func (s *Service) refuseExport(ctx context.Context, source string) error {
	state, err := s.state(ctx)
	if err == nil {
		_, _, err = originalOf(visible(ctx, state), source)
	}
	return cmp.Or(err, api.Errorf(api.ErrOnlyDownload, "a token with a label writes no files on a node; download the volume instead"))
}

// allowExport checks the path of a file that the node is to write.
func (s *Service) allowExport(path string) error {
	err := s.places.Load().allowFile(path)
	if errors.Is(err, api.ErrInvalid) && s.layers.Pool.Device != nil {
		return api.Errorf(api.ErrOnlyDownload, "the node may not write %s, and its pool is no directory; download the volume instead", path)
	}
	return err
}

// A volume's owner sends each piece to the node that has the caller, and waits for it to be taken:
//
//	0      1        9       41
//	+------+--------+-------+------+
//	| kind | number | inbox | data
//	+------+--------+-------+------+
//
// No call in JSON begins with these kinds.
const (
	pieceBegin byte = iota + 1 // number is the size
	pieceData                  // number is the offset
	pieceHead  = 9 + 32
)

func isPiece(request []byte) bool {
	return len(request) >= pieceHead && (request[0] == pieceBegin || request[0] == pieceData)
}

// inbox is where the pieces of one download arrive.
type inbox struct {
	mu sync.Mutex
	// sink is nil once the download has ended, since a piece may come late.
	sink transfer.Sink
}

func (in *inbox) close() {
	in.mu.Lock()
	defer in.mu.Unlock()
	in.sink = nil
}

func (s *Service) takePiece(kind byte, number int64, id string, data []byte) error {
	found, _ := s.inboxes.Load(id)
	if in, ok := found.(*inbox); ok {
		in.mu.Lock()
		defer in.mu.Unlock()
		if in.sink != nil && kind == pieceBegin {
			return in.sink.Begin(number)
		} else if in.sink != nil {
			return in.sink.Write(data, number)
		}
	}
	return api.Errorf(api.ErrUnavailable, "the caller of the export has left")
}

func (s *Service) servePiece(request []byte) error {
	return s.takePiece(request[0], int64(binary.BigEndian.Uint64(request[1:])), string(request[9:pieceHead]), request[pieceHead:])
}

// outbox is the transfer.Sink that leads to an inbox.
type outbox struct {
	ctx         context.Context
	s           *Service
	node, inbox string
	piece       []byte
}

func (o *outbox) Begin(size int64) error          { return o.send(pieceBegin, size, nil) }
func (o *outbox) Write(p []byte, off int64) error { return o.send(pieceData, off, p) }

func (o *outbox) send(kind byte, number int64, data []byte) error {
	if o.node == o.s.name {
		return o.s.takePiece(kind, number, o.inbox, data)
	}
	o.piece = binary.BigEndian.AppendUint64(append(o.piece[:0], kind), uint64(number))
	o.piece = append(append(o.piece, o.inbox...), data...)
	_, err := o.s.peers.Call(o.ctx, o.node, o.piece, nil)
	if _, answered := errors.AsType[*fault.Remote](err); err != nil && !answered {
		return api.Errorf(api.ErrUnavailable, "node %s cannot send to node %s: %w", o.s.name, o.node, err)
	}
	return err
}
