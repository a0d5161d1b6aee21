package peer

import (
	"crypto/tls"
	"errors"
	"runtime"
	"sync"

	"github.com/cardd/cardd/internal/leaf/pagebuf"
)

const (
	// writeChunk is how much is encrypted ahead of one system call.
	writeChunk = 256 << 10
	// maxBacklog is the queue length at which answers wait for the socket.
	maxBacklog = 4 << 20
	// chunkSlack keeps the headers of a full chunk from taking a write of their own.
	chunkSlack = 256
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

	mu       sync.Mutex
	room     sync.Cond
	queue    *pagebuf.Buffer
	flushing bool
	err      error

	// The batch belongs to whichever goroutine set flushing.
	batch     *pagebuf.Buffer
	encrypted int
}

// enqueue copies a frame into the queue and returns the queue's length.
func (l *link) enqueue(kind frameKind, id uint32, payload []byte) (queued int, err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	// Requests are bounded by their window, and must not wait past their context.
	if kind == frameReply || kind == frameError || kind == frameUnserved {
		for l.err == nil && l.queue != nil && len(l.queue.Bytes) >= maxBacklog {
			l.room.Wait()
		}
	}
	if l.err != nil {
		return 0, l.err
	}
	l.queue = l.queue.Grown(headerSize + len(payload))
	l.queue.Bytes = append(appendHeader(l.queue.Bytes, kind, id, len(payload)), payload...)
	return len(l.queue.Bytes), nil
}

// adopt makes a buffer that holds a reply the queue, if that is empty.
func (l *link) adopt(b *pagebuf.Buffer, id uint32, length int) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.err != nil || l.queue != nil {
		return false
	}
	b.Bytes = appendHeader(b.Bytes, frameReply, id, length)[:headerSize+length]
	l.queue = b
	return true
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
	if l.flushing || l.queue == nil {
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
	if l.err != nil || done && l.queue == nil {
		l.flushing = false
		return
	}
	// The link has not failed, so its reader still holds the wait group open.
	l.workers.Go(l.drain)
}

func (l *link) takeQueue() {
	l.batch, l.queue, l.encrypted = l.queue, nil, 0
	l.room.Broadcast()
}

// drain writes until the queue is empty, however long the peer takes.
func (l *link) drain() {
	for {
		l.writeBatch(true)
		l.mu.Lock()
		if l.queue == nil {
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
	for l.batch != nil {
		var err error
		if rest := l.batch.Bytes[l.encrypted:]; l.socket.sending == nil {
			if len(rest) > writeChunk+chunkSlack {
				rest = rest[:writeChunk]
			}
			l.encrypted += len(rest)
			l.socket.expect(len(rest))
			_, err = l.tls.Write(rest)
		}
		if err == nil {
			var done bool
			if done, err = l.socket.push(wait); !done {
				return false
			}
		}
		if err != nil {
			_ = l.fail(err)
		}
		if err != nil || l.encrypted == len(l.batch.Bytes) {
			l.batch.Release()
			l.batch = nil
		}
	}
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
