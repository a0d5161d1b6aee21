package rig

import (
	"bytes"
	"context"
	"fmt"
	"math/rand/v2"
	"sync/atomic"
	"testing"
	"time"

	"github.com/cardd/cardd/internal/testkit/testenv"
	"github.com/cardd/cardd/internal/tools/initiator"
)

// Scribe writes to a volume in the background, and knows what it must hold.
type Scribe struct {
	t      testing.TB
	volume string
	want   []byte
	writes atomic.Uint64
	stop   func() error
}

// NewScribe is for a volume of size bytes that holds zeros.
func NewScribe(t testing.TB, volume string, size int) *Scribe {
	return &Scribe{t: t, volume: volume, want: make([]byte, size)}
}

// Start writes through n, and reads each write back. The session must hold
// until Check: only what an initiator retries may fail.
func (s *Scribe) Start(n *Node) {
	s.t.Helper()
	session, ended := n.Login(s.volume), make(chan error, 1)
	var stopping atomic.Bool
	go func() {
		var err error
		for err == nil && !stopping.Load() {
			err = s.writeOnce(s.t.Context(), session)
		}
		ended <- err
	}()
	progress := func() {
		from := s.writes.Load()
		testenv.Eventually(s.t, func() error {
			if len(ended) == 0 && s.writes.Load() < from+20 {
				return fmt.Errorf("writes to %s stand still", s.volume)
			}
			return nil
		})
	}
	progress()
	s.stop = func() error {
		progress()
		stopping.Store(true)
		defer session.Close()
		return <-ended
	}
}

func (s *Scribe) writeOnce(ctx context.Context, session *initiator.Session) error {
	data := Random(s.writes.Load(), 512*(1+rand.N(16)))
	off, got := 512*rand.N((len(s.want)-len(data))/512), make([]byte, len(data))
	for _, command := range []func() error{
		func() error { return session.Write(ctx, data, int64(off)) },
		func() error { return session.Read(ctx, got, int64(off)) },
	} {
		err := command()
		for ; Retryable(err); err = command() {
			time.Sleep(10 * time.Millisecond)
		}
		if err != nil {
			return err
		}
	}
	if !bytes.Equal(got, data) {
		return fmt.Errorf("volume %s returned other data than was just written at %d", s.volume, off)
	}
	copy(s.want[off:], data)
	s.writes.Add(1)
	time.Sleep(time.Millisecond) // leaves the processors to the nodes
	return nil
}

// Check waits for some more writes, stops, and compares the whole volume through n.
func (s *Scribe) Check(n *Node) {
	s.t.Helper()
	if stop := s.stop; stop != nil {
		s.stop = nil
		Must(s.t, stop())
	}
	session := n.Login(s.volume)
	defer session.Close()
	Expect(s.t, session, s.want, 0)
}
