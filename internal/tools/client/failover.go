package client

import (
	"context"
	"errors"
	"net/http"
	"strings"
	"sync/atomic"
	"time"

	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/leaf/text"
	"github.com/cardd/cardd/internal/leaf/wake"
)

const (
	// A call may take long, so it is given up only when its node ignores another that is always quick.
	probeEvery, probeTimeout = time.Second, 3 * time.Second
	// failoverPatience outlasts an election and a takeover.
	failoverPatience, roundPause = 25 * time.Second, 250 * time.Millisecond
)

// Failover calls any node of a cluster, for a program that runs for long. It reads its
// files for each call, so that the token and the certificates can be replaced.
type Failover struct {
	nodes             []string
	tokenFile, caFile string
	// current is the node that answered last.
	current atomic.Int32
}

// NewFailover checks its arguments, which are those of NewRemote, and calls nobody.
func NewFailover(list, tokenFile, caFile string) (*Failover, error) {
	f := &Failover{nodes: strings.Split(list, ","), tokenFile: tokenFile, caFile: caFile}
	for _, node := range f.nodes {
		if _, err := f.connect(context.Background(), node); err != nil {
			return nil, err
		}
	}
	return f, nil
}

func (f *Failover) connect(ctx context.Context, node string) (*Client, error) {
	c, err := NewRemote(ctx, node, f.caFile)
	if err != nil {
		return nil, err
	}
	token, err := text.ReadSecret(f.tokenFile)
	c.UseToken(token)
	return c, err
}

// Do repeats a call on one node after another while they are away or have no quorum.
func (f *Failover) Do(ctx context.Context, call func(context.Context, *Client) error) error {
	first, start := int(f.current.Load()), time.Now()
	for try := 1; ; try++ {
		i := (first + try - 1) % len(f.nodes)
		err := f.try(ctx, f.nodes[i], call)
		if ctx.Err() != nil {
			return err
		}
		if code := CodeOf(err); code != "unreachable" && code != "unavailable" && code != "no_quorum" {
			f.current.Store(int32(i))
			return err
		}
		if try%len(f.nodes) == 0 && (time.Since(start) > failoverPatience || !wake.Pause(ctx, nil, roundPause)) {
			return err
		}
	}
}

func (f *Failover) try(ctx context.Context, node string, call func(context.Context, *Client) error) error {
	c, err := f.connect(ctx, node)
	if err != nil {
		return err
	}
	ctx, giveUp := context.WithCancelCause(ctx)
	defer giveUp(nil)
	go func() {
		for wake.Pause(ctx, nil, probeEvery) {
			probing, cancel := context.WithTimeout(ctx, probeTimeout)
			if err := c.Call(probing, http.MethodGet, "/readyz", nil, nil); errors.Is(err, ErrUnreachable) {
				giveUp(err)
			}
			cancel()
		}
	}()
	if err = call(ctx, c); err != nil && errors.Is(context.Cause(ctx), ErrUnreachable) {
		return context.Cause(ctx)
	}
	return err
}

// Call is Client.Call on any node.
func (f *Failover) Call(ctx context.Context, method, path string, body, result any) error {
	return f.Do(ctx, func(ctx context.Context, c *Client) error { return c.Call(ctx, method, path, body, result) })
}

// Stream is Client.Stream on any node.
func (f *Failover) Stream(ctx context.Context, method, path string, progress func(api.Event)) error {
	return f.Do(ctx, func(ctx context.Context, c *Client) error { return c.Stream(ctx, method, path, nil, progress) })
}
