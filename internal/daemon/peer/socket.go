package peer

import (
	"io"
	"net"
	"sync"
	"sync/atomic"

	"github.com/cardd/cardd/internal/leaf/pagebuf"
	"github.com/cardd/cardd/internal/leaf/rawio"
)

// socket lies beneath TLS. Once corked it collects what TLS writes, so that
// many records leave in one system call, and that call need not block.
type socket struct {
	*net.TCPConn
	source  io.Reader
	traffic *traffic
	heard   atomic.Bool
	// beforeRead runs when the reader has used up all that had arrived.
	beforeRead func()

	mu        sync.Mutex
	corked    bool
	collected *pagebuf.Buffer

	// The rest belongs to whichever goroutine is flushing.
	sending *pagebuf.Buffer
	unsent  [1][]byte // the tail of sending
	direct  *rawio.Writer
}

func newSocket(conn *net.TCPConn, counters *traffic) *socket {
	return &socket{TCPConn: conn, source: rawio.NewReader(conn), direct: rawio.NewWriter(conn), traffic: counters}
}

func (s *socket) Read(p []byte) (int, error) {
	if s.beforeRead != nil {
		s.beforeRead()
	}
	n, err := s.source.Read(p)
	s.heard.Store(true)
	s.traffic.received.Add(uint64(n))
	return n, err
}

func (s *socket) Write(p []byte) (int, error) {
	s.traffic.sent.Add(uint64(len(p)))
	s.mu.Lock()
	if !s.corked {
		s.mu.Unlock()
		return s.TCPConn.Write(p)
	}
	s.collected = s.collected.Grown(len(p))
	s.collected.Bytes = append(s.collected.Bytes, p...)
	s.mu.Unlock()
	return len(p), nil
}

// expect makes room for the records that size bytes of plain text will become.
func (s *socket) expect(size int) {
	s.mu.Lock()
	s.corked = true
	s.collected = s.collected.Grown(size + size/512 + 64)
	s.mu.Unlock()
}

// push sends what was collected. Unless wait is set it stops where the kernel
// would block, and reports false; the next push goes on from there.
func (s *socket) push(wait bool) (done bool, err error) {
	if s.sending == nil {
		s.mu.Lock()
		s.sending, s.collected = s.collected, nil
		s.mu.Unlock()
		if s.sending == nil {
			return true, nil
		}
		s.unsent[0] = s.sending.Bytes
	}
	if wait {
		_, err = s.TCPConn.Write(s.unsent[0])
	} else if len(s.direct.Try(s.unsent[:])) > 0 {
		return false, nil
	}
	s.sending.Release()
	s.sending, s.unsent[0] = nil, nil
	return true, err
}
