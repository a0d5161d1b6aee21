package banktest

import (
	"bufio"
	"cmp"
	"crypto/tls"
	"errors"
	"net"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/cardd/cardd/replication/internal/link"
	"github.com/cardd/cardd/replication/internal/records"
	"github.com/cardd/cardd/replication/internal/shelf"
	"github.com/cardd/cardd/replication/internal/token"
)

// Lender is a volunteer for tests in virtual time, which can be made to misbehave.
type Lender struct {
	link.Hello
	Shelf *shelf.Shelf
	// Lying flips a bit in all that it returns. Paused, it says nothing.
	Lying, Paused, Leaving, Gone atomic.Bool
	// Gets counts the reads of shards.
	Gets atomic.Int64

	token   token.Token
	conns   []net.Conn
	workers sync.WaitGroup
}

// NewLender returns a lender that is not connected yet, and ends with the test.
func NewLender(t testing.TB, secret, name string, memory int64) *Lender {
	t.Helper()
	parsed, err := token.Parse(secret)
	Must(t, err)
	l := &Lender{token: parsed, Hello: link.Hello{
		TokenID: parsed.ID, Proof: parsed.Proof, Name: name, Domain: name, Deposit: records.NewID(), Memory: memory,
	}}
	l.Shelf, err = shelf.New(memory)
	Must(t, err)
	t.Cleanup(func() {
		l.Kill()
		_ = l.Shelf.Close() // it is only unmapped
	})
	return l
}

// Join connects to a node's serve, and returns once that has heard the first report.
func (l *Lender) Join(serve func(net.Conn)) error {
	near, far := net.Pipe()
	l.conns = append(l.conns, near)
	l.workers.Go(func() { serve(far) })
	conn := tls.Client(near, l.token.TLS())
	in := bufio.NewReader(conn)
	var welcome link.Welcome
	if err := link.Expect(in, &link.Greeting{}); err != nil {
		return err
	}
	_, err := conn.Write(link.Message(link.KindHandshake, l.Hello))
	if err := cmp.Or(err, link.Expect(in, &welcome)); err != nil {
		return err
	}
	if welcome.Refusal != "" {
		return errors.New(welcome.Refusal)
	}
	requests := make(chan []byte, 1<<13) // stands for the socket's buffers
	l.workers.Go(func() { receive(in, requests) })
	l.workers.Go(func() { l.answer(conn, requests) })
	synctest.Wait()
	return nil
}

func receive(in *bufio.Reader, requests chan<- []byte) {
	defer close(requests)
	for {
		kind, length, err := link.ReadHeader(in)
		if err != nil {
			return
		}
		if body, err := link.ReadBody(in, nil, length); err == nil && kind == link.KindShelf {
			requests <- body
		}
	}
}

func (l *Lender) answer(conn net.Conn, requests <-chan []byte) {
	tenant := l.Shelf.Admit()
	defer l.Shelf.Dismiss(tenant)
	for beat := time.After(0); ; {
		var frame []byte
		select {
		case <-beat:
			beat = time.After(link.Beat)
			u := l.Shelf.Usage(tenant)
			frame = link.Message(link.KindReport, link.Report{
				Limit: u.Limit, Used: u.Used, Lasting: u.Lasting, Share: u.Share, Leaving: l.Leaving.Load(), Gone: l.Gone.Load(),
			})
		case request, open := <-requests:
			if !open {
				return
			}
			frame = l.Shelf.Serve(tenant, request, link.Begin(nil, link.KindShelf))
			link.End(frame)
			if r, _ := shelf.Decode(request); r.Op == shelf.Get {
				l.Gets.Add(1)
				if l.Lying.Load() {
					frame[len(frame)-1] ^= 1
				}
			}
		}
		for l.Paused.Load() {
			time.Sleep(10 * time.Millisecond)
		}
		_, _ = conn.Write(frame) // a failure ends receive
	}
}

// Kill cuts every connection without a word.
func (l *Lender) Kill() {
	for _, conn := range l.conns {
		_ = conn.Close()
	}
	l.Paused.Store(false)
	l.workers.Wait()
	synctest.Wait()
}

// Pass lets virtual time go by, and everything come to rest.
func Pass(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}
