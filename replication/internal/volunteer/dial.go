package volunteer

import (
	"bufio"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"maps"
	"net"
	"slices"
	"time"

	"go.uber.org/zap"

	"github.com/cardd/cardd/internal/leaf/preface"
	"github.com/cardd/cardd/internal/leaf/rawio"
	"github.com/cardd/cardd/replication/internal/link"
	"github.com/cardd/cardd/replication/internal/token"
)

const (
	handshakeTime = 10 * time.Second
	// refusalTime is how long a volunteer that never got in puts up with
	// refusals. It outlasts the nodes' memory of an earlier run under its name.
	refusalTime = 10 * time.Second
)

// target is an address to keep connected to. The volunteer's lock guards it.
type target struct {
	// node answered there last, or is listed there.
	node string
	busy bool
	// complaint was logged last, and refusedAt is when refusals began.
	complaint string
	refusedAt time.Time
}

type refusal struct{ link.Welcome }

func (r refusal) Error() string { return r.Refusal }

// dialMissing calls every known address whose node has no session.
func (v *Volunteer) dialMissing(ctx context.Context) {
	v.mu.Lock()
	defer v.mu.Unlock()
	wanted := map[string]string{}
	for _, address := range v.Join {
		wanted[address] = ""
	}
	for node, address := range v.listed {
		wanted[address] = node
	}
	maps.DeleteFunc(v.targets, func(address string, t *target) bool {
		_, keep := wanted[address]
		return !keep && !t.busy
	})
	for address, node := range wanted {
		t := v.targets[address]
		if t == nil {
			t = &target{}
			v.targets[address] = t
		}
		if node != "" {
			t.node = node
		}
		if !t.busy && !v.gone && v.sessions[t.node] == nil {
			t.busy = true
			v.workers.Go(func() {
				err := v.connect(ctx, address, t)
				if ctx.Err() == nil {
					v.conclude(address, t, err)
				}
			})
		}
	}
}

// conclude logs why a connection ended, and gives up if no node will have the volunteer.
func (v *Volunteer) conclude(address string, t *target, err error) {
	connected := len(v.Status().Nodes) > 0
	v.mu.Lock()
	defer v.mu.Unlock()
	t.busy = false
	if err == nil || v.gone {
		return
	}
	r, refused := errors.AsType[refusal](err)
	if !refused {
		t.refusedAt = time.Time{}
	} else if t.refusedAt.IsZero() {
		t.refusedAt = time.Now()
	}
	hopeless := !v.admitted && slices.Contains(v.Join, address) &&
		(errors.Is(err, token.ErrStranger) || refused && time.Since(t.refusedAt) > refusalTime)
	if hopeless || r.Final && !connected {
		select {
		case v.failed <- fmt.Errorf("%s: %w", address, err):
		default:
		}
		return
	}
	// The text of a network error names a new source port each time.
	complaint := err.Error()
	if op, ok := errors.AsType[*net.OpError](err); ok {
		complaint = op.Err.Error()
	}
	if complaint != t.complaint {
		t.complaint = complaint
		v.Log.Warn("no connection to a node; trying again", zap.String("address", address), zap.Error(err))
	}
}

// connect serves the node at an address, unless it has a session already.
func (v *Volunteer) connect(ctx context.Context, address string, t *target) error {
	dialer := net.Dialer{Timeout: handshakeTime, LocalAddr: v.Source}
	raw, err := dialer.DialContext(ctx, "tcp", address)
	if err != nil {
		return err
	}
	defer raw.Close()
	defer context.AfterFunc(ctx, func() { _ = raw.Close() })()
	_ = raw.SetDeadline(time.Now().Add(handshakeTime)) // a failure shows in the write
	if _, err := raw.Write([]byte(preface.Volunteer)); err != nil {
		return err
	}
	conn := tls.Client(rawio.Wrap(raw), v.Token.TLS())
	s := &session{Volunteer: v, conn: conn, in: bufio.NewReaderSize(conn, 16<<10), news: make(chan struct{}, 1)}
	var greeting link.Greeting
	if err := link.Expect(s.in, &greeting); err != nil {
		return fmt.Errorf("%w (is this the cluster.listen or peer_listen address of a node, and the token from its cluster?)", err)
	}
	if greeting.Version != link.Version {
		return refusal{link.Welcome{Refusal: "the node runs an incompatible version of cardd"}}
	}
	if !v.claim(greeting.Node, s, t) {
		return nil
	}
	defer v.release(greeting.Node)
	if err := s.introduce(); err != nil {
		return err
	}
	_ = raw.SetDeadline(time.Time{})
	v.mu.Lock()
	s.admitted, v.admitted, t.complaint = true, true, ""
	v.mu.Unlock()
	v.Log.Info("lending to a node", zap.String("node", greeting.Node), zap.String("address", address))
	return s.run(ctx)
}

func (v *Volunteer) claim(node string, s *session, t *target) bool {
	v.mu.Lock()
	defer v.mu.Unlock()
	t.node = node
	if v.sessions[node] != nil || v.gone {
		return false
	}
	v.sessions[node] = s
	return true
}

func (v *Volunteer) release(node string) {
	v.mu.Lock()
	defer v.mu.Unlock()
	delete(v.sessions, node)
}

func (s *session) introduce() error {
	hello := link.Hello{
		TokenID: s.Token.ID, Proof: s.Token.Proof, Name: s.Name, Domain: s.Domain, Deposit: s.deposit, Memory: s.Memory,
	}
	if s.For > 0 {
		hello.Remaining = max(1, s.For-time.Since(s.since))
	}
	if _, err := s.conn.Write(link.Message(link.KindHandshake, hello)); err != nil {
		return err
	}
	var welcome link.Welcome
	if err := link.Expect(s.in, &welcome); err != nil {
		return err
	}
	if welcome.Refusal != "" {
		return refusal{welcome}
	}
	return nil
}
