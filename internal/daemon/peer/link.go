package peer

import (
	"bufio"
	"crypto/tls"
	"errors"
	"net"
	"runtime"
	"sync"

	"github.com/cardd/cardd/internal/leaf/pagebuf"
	"github.com/cardd/cardd/internal/leaf/rawio"
)

const (
	// maxBacklog is the queue's memory at which answers wait for the socket.
	maxBacklog = 4 << 20
	// deadTicks is how many watchdog ticks a peer with open calls may be silent.
	deadTicks = 4
)

var errSilent = errors.New("the peer has stopped responding")

// link is an authenticated connection and its queue of outgoing frames. No
// goroutine is dedicated to writing: whoever finds the link idle writes, and
// frames queued meanwhile leave together.
type link struct {
	socket  *socket
	tls     *tls.Conn
	remote  hello
	keys    [2]publicKey
	workers *sync.WaitGroup
	// silence counts ticks, not time, so a pause of this process blames no peer.
	silence int

	// sealing keeps the queue in the order of encryption. It is taken before mu.
	sealing sync.Mutex
	// out and in are nil if frames go through TLS.
	out, in *sealer

	mu       sync.Mutex
	room     sync.Cond
	queue    []*pagebuf.Buffer // encrypted
	backlog  int               // the queue's memory
	flushing bool
	err      error

	// The rest belongs to whichever goroutine set flushing.
	direct *rawio.Writer
	batch  []*pagebuf.Buffer
	pieces net.Buffers
	unsent net.Buffers // the tail of pieces
}

func (l *link) frames() *frameReader {
	if l.in == nil {
		return &frameReader{source: bufio.NewReader(l.tls)}
	}
	return &frameReader{source: bufio.NewReaderSize(l.socket, readAhead), opener: l.in}
}

// awaitRoom holds an answer back while the peer does not read. Requests are
// bounded by their window instead, and must not wait past their context.
func (l *link) awaitRoom() {
	l.mu.Lock()
	defer l.mu.Unlock()
	for l.err == nil && l.backlog >= maxBacklog {
		l.room.Wait()
	}
}

// enqueue encrypts a frame into the queue, and returns the queue's memory.
func (l *link) enqueue(kind frameKind, id uint32, payload []byte) (backlog int, err error) {
	return l.enqueueIn(newFrame(len(payload)), kind, id, payload)
}

// enqueueIn is enqueue with a buffer that it takes over. The payload may be that buffer's body.
func (l *link) enqueueIn(b *pagebuf.Buffer, kind frameKind, id uint32, payload []byte) (backlog int, err error) {
	header := appendHeader(b.Bytes, kind, id, len(payload))
	l.sealing.Lock()
	defer l.sealing.Unlock()
	if l.out != nil {
		b.Bytes = l.out.seal(header, payload)
	} else {
		defer b.Release()
		if b, err = l.socket.records(l.tls, header, payload); err != nil {
			_ = l.fail(err)
		}
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.err != nil {
		b.Release()
		return 0, l.err
	}
	l.socket.traffic.sent.Add(uint64(len(b.Bytes)))
	l.queue = append(l.queue, b)
	l.backlog += cap(b.Bytes)
	return l.backlog, nil
}

// signal sends a frame that has no payload.
func (l *link) signal(kind frameKind, id uint32) {
	if _, err := l.enqueue(kind, id, nil); err == nil {
		l.flush(false)
	}
}

// flush sends the queue without ever blocking on the network. On a busy link
// it first lets other goroutines add their frames.
func (l *link) flush(busy bool) {
	l.mu.Lock()
	if l.flushing || len(l.queue) == 0 {
		l.mu.Unlock()
		return
	}
	l.flushing = true
	if busy {
		l.mu.Unlock()
		runtime.Gosched()
		l.mu.Lock()
	}
	l.takeQueue()
	l.mu.Unlock()
	done := l.writeBatch(false)

	l.mu.Lock()
	defer l.mu.Unlock()
	if l.err != nil || done && len(l.queue) == 0 {
		l.flushing = false
		return
	}
	// The link has not failed, so its reader still holds the wait group open.
	l.workers.Go(l.drain)
}

func (l *link) takeQueue() {
	l.batch, l.queue, l.backlog, l.pieces = l.queue, l.batch, 0, l.pieces[:0]
	for _, b := range l.batch {
		l.pieces = append(l.pieces, b.Bytes)
	}
	l.unsent = l.pieces
	l.room.Broadcast()
}

// drain writes until the queue is empty, however long the peer takes.
func (l *link) drain() {
	for {
		l.writeBatch(true)
		l.mu.Lock()
		if len(l.queue) == 0 {
			l.flushing = false
			l.mu.Unlock()
			return
		}
		l.takeQueue()
		l.mu.Unlock()
	}
}

// writeBatch reports false if it stopped because it was told not to wait.
func (l *link) writeBatch(wait bool) bool {
	if len(l.unsent) > 0 && !wait {
		if l.unsent = l.direct.Try(l.unsent); len(l.unsent) > 0 {
			return false
		}
	}
	if len(l.unsent) > 0 {
		if _, err := l.unsent.WriteTo(l.socket.TCPConn); err != nil {
			_ = l.fail(err)
		}
	}
	for _, b := range l.batch {
		b.Release()
	}
	clear(l.batch)
	clear(l.pieces)
	l.batch, l.unsent = l.batch[:0], nil
	return true
}

// fail closes the link and returns the first reason given for that.
func (l *link) fail(reason error) error {
	l.mu.Lock()
	if l.err == nil {
		l.err, l.queue = reason, nil
		l.room.Broadcast()
	}
	reason = l.err
	l.mu.Unlock()
	l.socket.Close()
	return reason
}

// checkPulse runs at each tick. While calls are open both sides ping, so
// silence means that the peer is dead, paused or cut off.
func (l *link) checkPulse(callsOpen bool) (heard bool) {
	heard = l.socket.heard.Swap(false)
	if heard || !callsOpen {
		l.silence = 0
	} else if l.silence++; l.silence >= deadTicks {
		_ = l.fail(errSilent)
	}
	return heard
}

func (l *link) keysAccepted(ring *keyring) bool {
	return ring.accepts(l.keys[0]) && ring.accepts(l.keys[1])
}
