package lab

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/cardd/cardd/internal/tools/initiator"
	"github.com/cardd/cardd/tests/internal/rig"
)

const (
	writers, blocksEach, regions = 4, 3, 2
	blockSize                    = 4 << 10
	// stride puts each block in a qcow2 cluster of its own.
	stride      = 68 << 10
	loadedBytes = regions * writers * blocksEach * stride
	// pace leaves the emulated machines time for their leases.
	pace = 400 * time.Millisecond
	// failover is how long an initiator must wait before it takes another path.
	failover = 8 * time.Second
	// commandLimit is longer than cardd holds a command.
	commandLimit = 2 * time.Minute
)

// load writes blocks and reads them back. Half of its writers begin on its first node, and half on the second.
type load struct {
	t       *testing.T
	name    string
	nodes   []*rig.Node
	ending  chan struct{}
	running sync.WaitGroup
	// repeats counts the commands that were not answered GOOD.
	repeats atomic.Int64

	mu sync.Mutex
	// image is what has been acknowledged.
	image   []byte
	region  int
	written [writers]int
	pause   time.Duration
	failed  error
}

func startLoad(t *testing.T, v *volume, nodes []*rig.Node) *load {
	name := v.name
	l := &load{t: t, name: name, nodes: nodes, ending: make(chan struct{}), image: make([]byte, loadedBytes)}
	copy(l.image, v.initial)
	for w := range writers {
		l.running.Go(func() {
			p := &paths{nodes: nodes, volume: name, current: w % 2, repeats: &l.repeats}
			defer p.close()
			if err := l.write(t.Context(), w, p); err != nil && t.Context().Err() == nil {
				l.mu.Lock()
				defer l.mu.Unlock()
				l.failed = fmt.Errorf("%s: at %s, through node %s: %w", name, time.Now().UTC().Format(time.TimeOnly), nodes[p.current].Name, err)
			}
		})
	}
	t.Cleanup(l.running.Wait)
	return l
}

func (l *load) write(ctx context.Context, w int, p *paths) error {
	got := make([]byte, blockSize)
	for n, last := 0, time.Now(); ; n++ {
		select {
		case <-l.ending:
			return nil
		case <-time.After(pace):
		}
		l.mu.Lock()
		off := ((l.region*writers+w)*blocksEach + n%blocksEach) * stride
		l.mu.Unlock()
		// Only this writer changes these blocks. Older regions are read too.
		old := ((n/blocksEach%regions*writers+w)*blocksEach + n%blocksEach) * stride
		data := rig.Random(uint64(n*writers+w), blockSize)
		err := p.do(ctx, func(ctx context.Context, s *initiator.Session) error { return s.Read(ctx, got, int64(old)) })
		if err != nil {
			return fmt.Errorf("read: %w", err)
		}
		if !bytes.Equal(got, l.image[old:][:blockSize]) {
			return fmt.Errorf("the block at %d is not its last acknowledged write", old)
		}
		if err := p.do(ctx, func(ctx context.Context, s *initiator.Session) error { return s.Write(ctx, data, int64(off)) }); err != nil {
			return fmt.Errorf("write: %w", err)
		}
		l.mu.Lock()
		copy(l.image[off:], data)
		l.written[w]++
		l.pause, last = max(l.pause, time.Since(last)), time.Now()
		l.mu.Unlock()
		if n%blocksEach == 0 {
			if err := p.do(ctx, func(ctx context.Context, s *initiator.Session) error { return s.Flush(ctx) }); err != nil {
				return fmt.Errorf("flush: %w", err)
			}
		}
	}
}

// rewritten returns a check that passes once each writer has been through all of its blocks.
func (l *load) rewritten() func() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	before := l.written
	return func() error {
		l.mu.Lock()
		defer l.mu.Unlock()
		rig.Must(l.t, l.failed)
		for w, n := range l.written {
			if n <= before[w]+blocksEach {
				return fmt.Errorf("%s: writer %d is stuck", l.name, w)
			}
		}
		return nil
	}
}

// moveOn leaves the blocks written so far alone, so that nothing covers up a late write to them.
func (l *load) moveOn() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.region++
}

// longestPause is the most time between two writes of one writer since it was last called.
func (l *load) longestPause() (pause time.Duration) {
	l.mu.Lock()
	defer l.mu.Unlock()
	pause, l.pause = l.pause, 0
	return pause.Round(100 * time.Millisecond)
}

func (l *load) stop() {
	close(l.ending)
	l.running.Wait()
	rig.Must(l.t, l.failed)
}

// paths is an initiator with multipath. It repeats only what QEMU, the
// strictest of initiators, repeats.
type paths struct {
	nodes   []*rig.Node
	volume  string
	current int
	session *initiator.Session
	repeats *atomic.Int64 // may be nil
}

func (p *paths) do(ctx context.Context, command func(context.Context, *initiator.Session) error) error {
	ctx, cancel := context.WithTimeout(ctx, commandLimit)
	defer cancel()
	for ctx.Err() == nil {
		wait := pace
		var err error
		if p.session == nil {
			if p.session, err = dial(ctx, p.nodes[p.current], p.volume); err != nil {
				p.current = (p.current + 1) % len(p.nodes)
			} else {
				go closeIfSilent(p.session)
			}
		} else if err = command(ctx, p.session); errors.Is(err, initiator.ErrClosed) {
			p.close()
			p.current, wait = (p.current+1)%len(p.nodes), failover
		} else if status, ok := errors.AsType[*initiator.StatusError](err); !ok ||
			status.Status != initiator.StatusBusy && status.Status != initiator.StatusTaskSetFull && status.Key != initiator.KeyUnitAttention {
			return err
		}
		if err != nil && p.repeats != nil {
			p.repeats.Add(1)
		}
		select {
		case <-time.After(wait):
		case <-ctx.Done():
		}
	}
	return ctx.Err()
}

// closeIfSilent pings as open-iscsi does by default.
func closeIfSilent(s *initiator.Session) {
	const interval = 5 * time.Second
	defer s.Close()
	for err := error(nil); err == nil; {
		select {
		case <-s.Done():
			return
		case <-time.After(interval):
		}
		ctx, cancel := context.WithTimeout(context.Background(), interval)
		err = s.Ping(ctx)
		cancel()
	}
}

func (p *paths) close() {
	if p.session != nil {
		_ = p.session.Close()
		p.session = nil
	}
}

func dial(ctx context.Context, n *rig.Node, volume string) (*initiator.Session, error) {
	ctx, cancel := context.WithTimeout(ctx, 15*time.Second)
	defer cancel()
	return initiator.Dial(ctx, n.Portal, initiator.Options{Target: rig.Target(volume)})
}

func login(t *testing.T, n *rig.Node, volume string) (session *initiator.Session) {
	t.Helper()
	await(t, func() (err error) {
		session, err = dial(t.Context(), n, volume)
		return err
	})
	t.Cleanup(func() { _ = session.Close() })
	return session
}
