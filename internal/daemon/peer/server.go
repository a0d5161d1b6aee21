package peer

import (
	"context"
	"errors"
	"fmt"
	"math/bits"
	"sync"

	"github.com/cardd/cardd/internal/leaf/pagebuf"
)

const (
	// replyBatch is how many bytes of quick replies gather before they leave.
	replyBatch = 128 << 10
	// maxReplyGuess caps the buffer that a handler is given in advance.
	maxReplyGuess = 1 << 20
	// maxGuessed caps those buffers together, for all running calls of a service.
	maxGuessed = 8 << 20
	// retiredTicks is how long a connection outlives the key that it was made with.
	retiredTicks = 30
)

// server is the answering end of a connection.
type server struct {
	*link
	service *service
	retired int

	callsMu sync.Mutex
	running map[uint32]context.CancelFunc
	bytes   int
}

func (t *Transport) serve(l *link, svc *service) {
	s := &server{link: l, service: svc, running: map[uint32]context.CancelFunc{}}
	defer t.watch(s)()
	ctx, cancel := context.WithCancel(t.ctx)
	defer cancel()
	l.socket.beforeRead = func() { l.flush(false) }
	frames := l.frames()
	for {
		f, err := frames.next()
		if err == nil {
			err = s.dispatch(ctx, f)
		}
		if err != nil {
			_ = l.fail(err)
			return
		}
	}
}

func (s *server) dispatch(ctx context.Context, f frame) error {
	if f.kind == frameRequest {
		h := s.service.handlers.Load()
		if h == nil {
			s.awaitRoom()
			s.signal(frameUnserved, f.id)
		} else if h.quick == nil || !s.answerQuickly(h.quick, f) {
			return s.start(ctx, h.full, f)
		}
	}
	f.payload.Release()
	if f.kind == frameCancel {
		s.callsMu.Lock()
		defer s.callsMu.Unlock()
		if cancel := s.running[f.id]; cancel != nil {
			cancel()
		}
	}
	return nil
}

// newScratch has room for a power of two of data and its header, also after the
// guess has decayed to just under that.
func newScratch(guess int64) *pagebuf.Buffer {
	if guess <= 2*pagebuf.Slack {
		return newFrame(int(guess))
	}
	return pagebuf.Empty(1<<bits.Len(uint(guess-pagebuf.Slack/2)) + pagebuf.Slack)
}

func (s *server) answerQuickly(quick Quick, f frame) bool {
	scratch := newScratch(s.service.replySize.Load())
	reply, ok := quick(s.remote.Name, f.payload.Bytes, bodyOf(scratch))
	if !ok {
		scratch.Release()
	} else if s.answer(f.id, scratch, reply, nil) >= replyBatch {
		s.flush(false)
	}
	return ok
}

func (s *server) start(ctx context.Context, handle Handler, f frame) error {
	size := len(f.payload.Bytes)
	s.callsMu.Lock()
	defer s.callsMu.Unlock()
	if len(s.running) >= maxCalls || s.bytes+size > maxCallBytes || s.running[f.id] != nil {
		return errors.New("the peer overran its window")
	}
	ctx, cancel := context.WithCancel(ctx)
	s.running[f.id] = cancel
	s.bytes += size
	s.workers.Go(func() {
		defer cancel()
		guess := s.service.replySize.Load()
		if s.service.guessed.Add(guess) > maxGuessed {
			s.service.guessed.Add(-guess)
			guess = 0
		}
		defer s.service.guessed.Add(-guess)
		scratch := newScratch(guess)
		reply, err := handle(ctx, s.remote.Name, f.payload.Bytes, bodyOf(scratch))

		// The place is free before the answer can invite another call.
		s.callsMu.Lock()
		delete(s.running, f.id)
		s.bytes -= size
		busy := len(s.running) >= busyCalls
		s.callsMu.Unlock()

		s.answer(f.id, scratch, reply, err)
		f.payload.Release()
		s.flush(busy)
	})
	return nil
}

// answer queues a call's outcome and returns the queue's memory. It takes over
// scratch, which the handler was given.
func (s *server) answer(id uint32, scratch *pagebuf.Buffer, reply []byte, err error) int {
	if err == nil && len(reply) > MaxMessage {
		err = fmt.Errorf("a reply of %d bytes exceeds the limit of %d", len(reply), MaxMessage)
	}
	kind := frameReply
	if err != nil {
		kind, reply = encodeError(s.remote, err)
		reply = reply[:min(len(reply), MaxMessage)]
	}
	// The guess decays slowly, so that mixed sizes seldom outgrow their buffer.
	guess := s.service.replySize.Load()
	s.service.replySize.Store(max(guess-guess/64, int64(min(len(reply), maxReplyGuess))))
	s.awaitRoom()
	if !fills(scratch, reply) {
		defer scratch.Release()
		scratch = newFrame(len(reply))
	}
	backlog, _ := s.enqueueIn(scratch, kind, id, reply) // on a dead link the caller has failed already
	return backlog
}

func (s *server) tick(ring *keyring) {
	s.callsMu.Lock()
	open := len(s.running) > 0
	s.callsMu.Unlock()
	// Having heard anything covers a request that is still arriving.
	if heard := s.checkPulse(open); heard || open {
		s.signal(framePing, 0)
	}
	if !s.keysAccepted(ring) {
		if s.retired++; s.retired > retiredTicks {
			_ = s.fail(ErrWrongKey)
		}
	}
}
