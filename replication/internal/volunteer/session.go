package volunteer

import (
	"bufio"
	"context"
	"encoding/json"
	"fmt"
	"net"
	"sync"
	"time"

	"github.com/cardd/cardd/replication/internal/link"
	"github.com/cardd/cardd/replication/internal/shelf"
)

const (
	// silenceTime is how long a node may be silent before its cache is freed.
	silenceTime = 15 * time.Second
	// batchBytes is where replies stop being gathered into one write.
	batchBytes = 64 << 10
	// keptBuffer bounds each of the two buffers that a session keeps.
	keptBuffer = 1 << 20
)

// session is the connection to one node.
type session struct {
	*Volunteer
	conn   net.Conn
	in     *bufio.Reader
	tenant *shelf.Tenant
	news   chan struct{}
	// admitted is guarded by the volunteer's lock.
	admitted bool
}

func (s *session) run(ctx context.Context) error {
	s.tenant = s.shelf.Admit()
	defer s.shelf.Dismiss(s.tenant)
	stop := make(chan struct{})
	var reporter sync.WaitGroup
	reporter.Go(func() { s.runReporter(stop) })
	err := s.serve(ctx)
	link.Hangup(s.conn)
	close(stop)
	reporter.Wait()
	return err
}

// runReporter shares the connection with serve: each TLS write is whole.
func (s *session) runReporter(stop <-chan struct{}) {
	for {
		u := s.shelf.Usage(s.tenant)
		s.mu.Lock()
		report := link.Report{Limit: u.Limit, Used: u.Used, Lasting: u.Lasting, Share: u.Share, Leaving: s.leaving, Gone: s.gone}
		s.mu.Unlock()
		if _, err := s.conn.Write(link.Message(link.KindReport, report)); err != nil {
			return
		}
		select {
		case <-stop:
			return
		case <-s.news:
		case <-time.After(link.Beat):
		}
	}
}

// serve answers requests on the goroutine that read them.
func (s *session) serve(ctx context.Context) error {
	var request, replies []byte
	for renewAt := time.Now(); ; {
		if now := time.Now(); !now.Before(renewAt) {
			_ = s.conn.SetDeadline(now.Add(silenceTime)) // a failure shows in the read
			renewAt = now.Add(link.Beat)
		}
		kind, length, err := link.ReadHeader(s.in)
		if err == nil {
			request, err = link.ReadBody(s.in, request, length)
		}
		if err != nil {
			return err
		}
		switch kind {
		case link.KindShelf:
			start := len(replies)
			replies = s.shelf.Serve(s.tenant, request, link.Begin(replies, link.KindShelf))
			link.End(replies[start:])
		case link.KindNodes:
			err = s.learn(ctx, request)
		default:
			err = fmt.Errorf("the node sent a frame of kind %d", kind)
		}
		if err == nil && len(replies) > 0 && (s.in.Buffered() == 0 || len(replies) >= batchBytes) {
			_, err = s.conn.Write(replies)
			replies = replies[:0]
		}
		if err != nil {
			return err
		}
		if cap(request) > keptBuffer {
			request = nil
		}
		if cap(replies) > keptBuffer && len(replies) == 0 {
			replies = nil
		}
	}
}

// learn takes in a node's list of nodes.
func (s *session) learn(ctx context.Context, message []byte) error {
	var nodes link.Nodes
	if err := json.Unmarshal(message, &nodes); err != nil {
		return err
	}
	here, _, _ := net.SplitHostPort(s.conn.RemoteAddr().String())
	for node, address := range nodes {
		host, port, err := net.SplitHostPort(address)
		if err != nil {
			delete(nodes, node)
		} else if host == "" || net.ParseIP(host).IsUnspecified() {
			nodes[node] = net.JoinHostPort(here, port)
		}
	}
	s.mu.Lock()
	first := s.listed == nil
	if len(nodes) > 0 {
		s.listed = nodes
	}
	s.mu.Unlock()
	if first && len(nodes) > 0 {
		s.dialMissing(ctx)
	}
	return nil
}
