package link

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cardd/cardd/internal/leaf/clock"
	"github.com/cardd/cardd/internal/leaf/pagebuf"
)

const (
	// Bounds on the requests that await a reply.
	maxPending      = 4096
	maxPendingBytes = 16 << 20
	// inlineBytes surely fit a socket's buffer, so a caller may write them itself.
	inlineBytes = 12 << 10
	// minRequest leaves room in a small request for those behind it, to go in one write.
	minRequest = 16 << 10
	// stallTime is how long a volunteer may be late, or beyond its beat,
	// before it gets no more work; after deadTime of silence it has failed.
	stallTime = 500 * time.Millisecond
	deadTime  = 5 * time.Second
)

var (
	errBusy   = errors.New("it has too many unanswered requests")
	errClosed = errors.New("its connection is closed")
)

// NewRequest returns a buffer to append a shelf request of size bytes to.
func NewRequest(size int) *pagebuf.Buffer {
	b := pagebuf.Empty(max(headerSize+size, minRequest))
	b.Bytes = Begin(b.Bytes, KindShelf)
	return b
}

// Reply is the outcome of Go. The receiver may release its buffer.
type Reply struct {
	Tag    int
	Buffer *pagebuf.Buffer
	Err    error
}

// Body returns the reply's bytes or the failure.
func (r Reply) Body() ([]byte, error) {
	if r.Err != nil {
		return nil, r.Err
	}
	return r.Buffer.Bytes, nil
}

type call struct {
	tag, size int
	done      chan<- Reply
}

// Link is a node's end of the connection. No method but Run and Call waits for
// the volunteer.
type Link struct {
	conn net.Conn
	in   *bufio.Reader
	kick chan struct{}

	// heard is when the last frame came; late is since when a reply is overdue, or 0.
	heard, late atomic.Int64
	closed      atomic.Bool

	mu           sync.Mutex
	pending      []call
	pendingBytes int
	unsent       []*pagebuf.Buffer
	writing      bool
}

// New takes over a connection whose handshake is done.
func New(conn net.Conn, in *bufio.Reader) *Link {
	l := &Link{conn: conn, in: in, kick: make(chan struct{}, 1)}
	l.heard.Store(int64(clock.Now()))
	return l
}

// Go sends a request from NewRequest and releases it. The reply goes to done,
// which must have room for it, or be nil if nobody is waiting.
func (l *Link) Go(request *pagebuf.Buffer, tag int, done chan<- Reply) {
	End(request.Bytes)
	c := call{tag, len(request.Bytes), done}
	l.mu.Lock()
	var err error
	switch {
	case l.closed.Load():
		err = errClosed
	case len(l.pending) >= maxPending || l.pendingBytes+c.size > maxPendingBytes:
		err = errBusy
	}
	if err != nil {
		l.mu.Unlock()
		request.Release()
		c.finish(nil, err)
		return
	}
	l.pending = append(l.pending, c)
	l.pendingBytes += c.size
	if done == nil || l.writing || len(l.unsent) > 0 || l.pendingBytes > inlineBytes {
		l.unsent = append(l.unsent, request)
	} else {
		l.write(request)
	}
	if len(l.unsent) > 0 && !l.writing {
		select {
		case l.kick <- struct{}{}:
		default:
		}
	}
	l.mu.Unlock()
}

func (c call) finish(reply *pagebuf.Buffer, err error) {
	if c.done == nil {
		reply.Release()
		return
	}
	c.done <- Reply{c.tag, reply, err}
}

// write sends and releases a buffer. It releases the lock meanwhile.
func (l *Link) write(b *pagebuf.Buffer) {
	l.writing = true
	l.mu.Unlock()
	if _, err := l.conn.Write(b.Bytes); err != nil {
		l.Close()
	}
	b.Release()
	l.mu.Lock()
	l.writing = false
}

// Call sends a shelf request and waits for the reply.
func (l *Link) Call(ctx context.Context, request []byte) ([]byte, error) {
	b := NewRequest(len(request))
	b.Bytes = append(b.Bytes, request...)
	done := make(chan Reply, 1)
	l.Go(b, 0, done)
	select {
	case <-ctx.Done():
		l.MarkLate()
		return nil, ctx.Err()
	case r := <-done:
		defer r.Buffer.Release()
		body, err := r.Body()
		return append([]byte(nil), body...), err
	}
}

// Run carries the link until it fails or the volunteer has gone. It tells the
// volunteer the nodes at every beat, and passes on its reports.
func (l *Link) Run(nodes func() Nodes, report func(Report)) error {
	stop := make(chan struct{})
	var writer sync.WaitGroup
	writer.Go(func() { l.runWriter(nodes, stop) })
	err := l.runReader(report)
	l.Close()
	close(stop)
	writer.Wait()

	l.mu.Lock()
	defer l.mu.Unlock()
	for _, c := range l.pending {
		c.finish(nil, errClosed)
	}
	l.pending, l.unsent = nil, nil
	return err
}

func (l *Link) runWriter(nodes func() Nodes, stop <-chan struct{}) {
	beat := time.NewTimer(0)
	defer beat.Stop()
	for {
		var message *pagebuf.Buffer
		select {
		case <-stop:
			return
		case <-l.kick:
		case <-beat.C:
			beat.Reset(Beat)
			text := Message(KindNodes, nodes())
			message = pagebuf.Get(len(text))
			copy(message.Bytes, text)
		}
		l.mu.Lock()
		if message != nil {
			l.unsent = append(l.unsent, message)
		}
		for len(l.unsent) > 0 && !l.writing {
			b, n := l.unsent[0], 1
			for ; n < len(l.unsent) && len(b.Bytes)+len(l.unsent[n].Bytes) <= cap(b.Bytes); n++ {
				b.Bytes = append(b.Bytes, l.unsent[n].Bytes...)
				l.unsent[n].Release()
			}
			clear(l.unsent[:n])
			l.unsent = l.unsent[n:]
			l.write(b)
		}
		l.mu.Unlock()
	}
}

func (l *Link) runReader(report func(Report)) error {
	for renewAt := clock.Now(); ; {
		if t := clock.Now(); t >= renewAt {
			_ = l.conn.SetReadDeadline(time.Now().Add(deadTime)) // a failure shows in the read
			renewAt = t + Beat
		}
		kind, length, err := ReadHeader(l.in)
		if err != nil {
			return err
		}
		b := pagebuf.Empty(length)
		if b.Bytes, err = ReadBody(l.in, b.Bytes, length); err != nil {
			return err
		}
		l.heard.Store(int64(clock.Now()))
		switch kind {
		case KindShelf:
			err = l.deliver(b)
		case KindReport:
			var r Report
			if err = json.Unmarshal(b.Bytes, &r); err == nil {
				report(r)
			}
			if r.Gone {
				return nil
			}
			b.Release()
		default:
			err = fmt.Errorf("it sent a frame of kind %d", kind)
		}
		if err != nil {
			return err
		}
		if since := l.late.Load(); since != 0 && clock.Now()-time.Duration(since) > deadTime {
			return errors.New("it reports, but does not answer")
		}
	}
}

func (l *Link) deliver(reply *pagebuf.Buffer) error {
	l.mu.Lock()
	if len(l.pending) == 0 {
		l.mu.Unlock()
		return errors.New("it answered what was not asked")
	}
	c := l.pending[0]
	l.pending = l.pending[1:]
	l.pendingBytes -= c.size
	l.late.Store(0)
	l.mu.Unlock()
	c.finish(reply, nil)
	return nil
}

// MarkLate makes the volunteer suspect until its next reply.
func (l *Link) MarkLate() {
	l.mu.Lock()
	defer l.mu.Unlock()
	if len(l.pending) > 0 {
		l.late.CompareAndSwap(0, int64(clock.Now()))
	}
}

// Suspect reports whether reads should go around the volunteer.
func (l *Link) Suspect() bool { return l.late.Load() != 0 || l.Stalled() }

// Stalled reports whether it has been suspect for longer than a hiccup.
func (l *Link) Stalled() bool {
	t, late := clock.Now(), time.Duration(l.late.Load())
	return late != 0 && t-late > stallTime || t-time.Duration(l.heard.Load()) > Beat+stallTime
}

// Closed reports whether the link has ended.
func (l *Link) Closed() bool { return l.closed.Load() }

// Close ends the link at once.
func (l *Link) Close() {
	l.closed.Store(true)
	Hangup(l.conn)
}

// Hangup closes a connection without the TLS farewell, which could block.
func Hangup(conn net.Conn) {
	if wrapper, ok := conn.(interface{ NetConn() net.Conn }); ok {
		conn = wrapper.NetConn()
	}
	_ = conn.Close()
}
