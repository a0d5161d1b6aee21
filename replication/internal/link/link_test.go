package link

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"io"
	"net"
	"testing"
	"testing/synctest"
	"time"
)

// start returns a running link, its volunteer's end, and how Run ends.
func start(t *testing.T) (*Link, net.Conn, <-chan error) {
	near, far := net.Pipe()
	t.Cleanup(func() { _ = far.Close() })
	l, ended := New(near, bufio.NewReader(near)), make(chan error, 1)
	go func() { ended <- l.Run(func() Nodes { return nil }, func(Report) {}) }()
	return l, far, ended
}

func TestAVolunteerThatTakesNothingNeverHoldsUpTheNode(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l, _, ended := start(t)
		synctest.Wait()
		done, began := make(chan Reply, maxPending+1), time.Now()
		for tag := range maxPending + 1 {
			l.Go(NewRequest(0), tag, done)
		}
		if r := <-done; !errors.Is(r.Err, errBusy) || time.Since(began) > 0 {
			t.Errorf("the request too many: %+v", r)
		}
		if err := <-ended; err == nil || len(done) != maxPending || !l.Stalled() {
			t.Errorf("it ended with %v, and failed %d requests", err, len(done))
		}
	})
}

func TestReportsDoNotStandForAnswers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l, far, ended := start(t)
		go io.Copy(io.Discard, far) //nolint:errcheck // it ends with the link
		ctx, cancel := context.WithTimeout(t.Context(), time.Millisecond)
		defer cancel()
		if _, err := l.Call(ctx, []byte("?")); err == nil || !l.Suspect() {
			t.Fatalf("an unanswered call: %v", err)
		}
		for range 2 * deadTime / Beat {
			time.Sleep(Beat)
			_, _ = far.Write(Message(KindReport, Report{}))
		}
		if len(ended) == 0 {
			t.Error("the link lives on")
		}
	})
}

func FuzzFrames(f *testing.F) {
	f.Add(Message(KindHandshake, Hello{Name: "v", Proof: []byte{1}}))
	f.Add(append(Message(KindReport, Report{Limit: 1}), Message(KindShelf, 0)...))
	f.Add([]byte{byte(KindShelf), 0xff, 0xff, 0xff})
	f.Fuzz(func(t *testing.T, stream []byte) {
		_ = Expect(bufio.NewReader(bytes.NewReader(stream)), &Hello{})
		conn, _ := net.Pipe()
		l, gone := New(conn, bufio.NewReader(bytes.NewReader(stream))), false
		if err := l.Run(func() Nodes { return nil }, func(r Report) { gone = r.Gone }); (err == nil) != gone || !l.Closed() {
			t.Fatalf("it ended with %v; gone: %v", err, gone)
		}
	})
}
