package peer

import (
	"crypto/tls"
	"io"
	"net"
	"sync"
	"sync/atomic"

	"github.com/cardd/cardd/internal/leaf/pagebuf"
	"github.com/cardd/cardd/internal/leaf/rawio"
)

// socket counts a connection's bytes. Once corked it collects what TLS writes,
// so that many records leave in one system call, and that call need not block.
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
}

func newSocket(conn *net.TCPConn, counters *traffic) *socket {
	return &socket{TCPConn: conn, source: rawio.NewReader(conn), traffic: counters}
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
	s.mu.Lock()
	if !s.corked {
		s.mu.Unlock()
		s.traffic.sent.Add(uint64(len(p)))
		return s.TCPConn.Write(p)
	}
	s.collected = s.collected.Grown(len(p))
	s.collected.Bytes = append(s.collected.Bytes, p...)
	s.mu.Unlock()
	return len(p), nil
}

// records returns what TLS makes of a header and its payload.
func (s *socket) records(conn *tls.Conn, header, payload []byte) (*pagebuf.Buffer, error) {
	s.mu.Lock()
	s.corked = true
	s.collected = s.collected.Grown(len(payload) + len(payload)/512 + 128)
	s.mu.Unlock()
	_, err := conn.Write(header)
	if err == nil {
		_, err = conn.Write(payload)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	records := s.collected
	s.collected = nil
	return records, err
}
