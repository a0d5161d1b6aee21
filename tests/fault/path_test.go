package fault

import (
	"context"
	"errors"
	"sync/atomic"
	"testing"
	"time"

	"github.com/cardd/cardd/internal/tools/initiator"
	"github.com/cardd/cardd/tests/internal/rig"
)

const (
	// nodeLease and pathTimeout are the times that docs/failures.md builds on.
	nodeLease   = 8 * time.Second
	pathTimeout = 10 * time.Second
	// hangLimit is how long a node that answers pings may sit on a command.
	hangLimit = 90 * time.Second

	keyMediumError = 0x03
)

var errSilent = errors.New("the path is silent")

// path is one initiator's way to a volume. It records what it does in a history.
type path struct {
	t       *testing.T
	node    *rig.Node
	history *history
	login   initiator.Options
	session *initiator.Session
	// fullUntil, if not nil, is that of the world.
	fullUntil *atomic.Int64
}

func newPath(t *testing.T, node *rig.Node, h *history) *path {
	p := &path{t: t, node: node, history: h, login: initiator.Options{Target: rig.Target(h.volume), ReportCleared: true}}
	t.Cleanup(p.close)
	return p
}

// open logs in, if need be.
func (p *path) open() (err error) {
	if p.session != nil {
		return nil
	}
	ctx, cancel := context.WithTimeout(context.Background(), 3*time.Second)
	defer cancel()
	if p.session, err = initiator.Dial(ctx, p.node.Portal, p.login); err != nil {
		return err
	}
	if _, _, err = p.session.Capacity(ctx); err != nil {
		p.close()
	}
	return err
}

func (p *path) close() {
	if p.session != nil {
		_ = p.session.Close()
		p.session = nil
	}
}

// run sends a command, and waits as Linux would: for as long as pings are answered.
func (p *path) run(o *operation, command func(context.Context, *initiator.Session) error) error {
	if err := p.open(); err != nil {
		return err
	}
	ctx, cancel := context.WithCancelCause(context.Background())
	defer cancel(nil)
	session := p.session
	defer time.AfterFunc(time.Second, func() { cancel(watch(ctx, session)) }).Stop()

	o.through, o.sent = p.node.Name, now()
	err := command(ctx, session)
	o.ended = now()
	status, answered := errors.AsType[*initiator.StatusError](err)
	switch {
	case err == nil:
	case answered:
		o.settled = o.ended
		full := rig.NoSpace(err) && p.fullUntil != nil && o.sent < time.Duration(p.fullUntil.Load())
		if !rig.Retryable(err) && status.Key != keyMediumError && !full {
			p.t.Errorf("a %s of %s through %s: %v", o.verb, p.history.volume, p.node.Name, err)
		}
	case errors.Is(err, initiator.ErrClosed):
		o.settled = o.ended + nodeLease // what a dead node forwarded may still be on its way
		p.close()
	default:
		if o.settled = o.ended; !errors.Is(context.Cause(ctx), errSilent) {
			p.t.Errorf("a %s of %s through %s: %v (%v)", o.verb, p.history.volume, p.node.Name, err, context.Cause(ctx))
		}
		p.close()
	}
	return err
}

// watch returns why a command should be given up, unless ctx ends first.
func watch(ctx context.Context, session *initiator.Session) error {
	for start := now(); ctx.Err() == nil && now()-start < hangLimit; sleep(ctx, time.Second) {
		ping, cancel := context.WithTimeout(ctx, pathTimeout)
		err := session.Ping(ping)
		cancel()
		if errors.Is(err, context.DeadlineExceeded) {
			return errSilent
		}
	}
	return errors.New("the command hangs")
}

// sleep reports false if ctx has ended.
func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
	return ctx.Err() == nil
}

func offset(sector int) int64 { return int64(sector) * sectorSize }

func (p *path) read(first, count int) ([]stamp, error) {
	o, data := &operation{verb: read, first: first, count: count}, make([]byte, count*sectorSize)
	if err := p.run(o, func(ctx context.Context, s *initiator.Session) error { return s.Read(ctx, data, offset(first)) }); err != nil {
		return nil, err
	}
	o.found = stampsOf(data, first)
	p.history.add(o)
	return o.found, nil
}

// change records a command that may write, if it was sent at all.
func (p *path) change(o *operation, command func(context.Context, *initiator.Session) error) error {
	err := p.run(o, command)
	if o.sent != 0 {
		p.history.add(o)
	}
	return err
}

func (p *path) write(first, count int, forced bool) error {
	o := &operation{verb: write, first: first, count: count, stored: newStamp()}
	return p.change(o, func(ctx context.Context, s *initiator.Session) error {
		if forced {
			return s.WriteFUA(ctx, content(o.stored, first, count), offset(first))
		}
		return s.Write(ctx, content(o.stored, first, count), offset(first))
	})
}

func (p *path) unmap(first, count int) error {
	return p.change(&operation{verb: write, first: first, count: count, stored: zeros}, func(ctx context.Context, s *initiator.Session) error {
		return s.Unmap(ctx, offset(first), offset(count))
	})
}

func (p *path) compareAndWrite(first int, expected []stamp) error {
	o := &operation{verb: swap, first: first, count: len(expected), found: expected, stored: newStamp()}
	var old []byte
	for i, s := range expected {
		old = appendSector(old, s, first+i)
	}
	return p.change(o, func(ctx context.Context, s *initiator.Session) error {
		swapped, err := s.CompareAndWrite(ctx, old, content(o.stored, first, o.count), offset(first))
		if err == nil && !swapped {
			o.verb = miscompare
		}
		return err
	})
}

func (p *path) flush() error {
	return p.run(&operation{verb: "flush"}, func(ctx context.Context, s *initiator.Session) error { return s.Flush(ctx) })
}
