package roster

import (
	"bufio"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"time"

	"go.uber.org/zap"

	"github.com/cardd/cardd/internal/leaf/rawio"
	"github.com/cardd/cardd/replication/internal/link"
	"github.com/cardd/cardd/replication/internal/token"
)

const (
	handshakeTime = 10 * time.Second
	maxHandshakes = 64
	// maxMemory keeps sums of what volunteers claim from overflowing.
	maxMemory = 1 << 44
)

// Serve talks to a volunteer until the connection or ctx ends.
func (r *Roster) Serve(ctx context.Context, conn net.Conn) {
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.Close() })()
	select {
	case r.handshakes <- struct{}{}:
	default:
		return // it dials again
	}
	v, err := r.handshake(ctx, conn)
	<-r.handshakes
	if err != nil {
		r.log.Debug("a volunteer was not admitted", zap.Stringer("address", conn.RemoteAddr()), zap.Error(err))
		return
	}
	r.log.Info("a volunteer joined", zap.String("volunteer", v.Name), zap.Int64("memory", v.Memory))
	err = v.Run(r.nodes, func(report link.Report) {
		for _, n := range []*int64{&report.Limit, &report.Used, &report.Lasting, &report.Share} {
			*n = max(0, min(*n, v.Memory))
		}
		if old := v.report.Swap(&report); old.Leaving != report.Leaving || old.Limit != report.Limit {
			r.epoch.Add(1)
		}
	})
	r.depart(v)
	if v.Report().Gone {
		r.log.Info("a volunteer left", zap.String("volunteer", v.Name))
	} else if ctx.Err() == nil {
		r.log.Warn("lost a volunteer", zap.String("volunteer", v.Name), zap.Error(err))
	}
}

func (r *Roster) handshake(ctx context.Context, raw net.Conn) (*Volunteer, error) {
	_ = raw.SetDeadline(time.Now().Add(handshakeTime)) // a failure shows in the read
	config, err := r.issuer.TLS()
	if err != nil {
		return nil, err
	}
	conn := tls.Server(rawio.Wrap(raw), config)
	in := bufio.NewReaderSize(conn, 16<<10)
	if _, err := conn.Write(link.Message(link.KindHandshake, link.Greeting{Version: link.Version, Node: r.node})); err != nil {
		return nil, err
	}
	var hello link.Hello
	if err := link.Expect(in, &hello); err != nil {
		return nil, err
	}
	v := &Volunteer{
		Link: link.New(conn, in), roster: r, tokenID: hello.TokenID,
		Name: hello.Name, Domain: hello.Domain, Address: raw.RemoteAddr().String(),
		Deposit: hello.Deposit, Memory: hello.Memory, Since: time.Now(),
	}
	if hello.Remaining != 0 {
		v.Until = v.Since.Add(hello.Remaining)
	}
	v.report.Store(&link.Report{})
	welcome := r.vet(ctx, v, hello.Proof)
	if welcome.Refusal == "" {
		welcome = r.arrive(v)
	}
	// Nothing else writes yet: a volunteer gets no work before its first report.
	_, err = conn.Write(link.Message(link.KindHandshake, welcome))
	if welcome.Refusal != "" {
		return nil, errors.New(welcome.Refusal)
	}
	if err != nil {
		v.Close()
	}
	_ = raw.SetDeadline(time.Time{})
	return v, nil
}

// vet checks the token and the offer.
func (r *Roster) vet(ctx context.Context, v *Volunteer, proof []byte) link.Welcome {
	refuse := func(why string) link.Welcome { return link.Welcome{Refusal: why, Final: true} }
	if !r.issuer.Genuine(v.tokenID, proof) {
		return refuse("the token is not valid: get one with `cardd token`")
	}
	if err := errors.Join(token.CheckName("the name", v.Name), token.CheckName("the domain", v.Domain)); err != nil {
		return refuse(err.Error())
	}
	if v.Deposit == 0 || v.Memory <= 0 || v.Memory > maxMemory {
		return refuse("the offer of memory is malformed")
	}
	grant := r.issuer.Lookup(v.tokenID)
	if grant.Expires.IsZero() {
		// The token may be newer than this node's copy of the catalog.
		ctx, cancel := context.WithTimeout(ctx, handshakeTime/2)
		defer cancel()
		if err := r.store.Sync(ctx); err != nil {
			return link.Welcome{Refusal: "the node cannot check the token now: " + err.Error()}
		}
		grant = r.issuer.Lookup(v.tokenID)
	}
	a := r.account(v.Name)
	switch {
	case grant.Revoked:
		return refuse("the token was revoked: get a new one with `cardd token`")
	case v.Since.After(grant.Expires) && (a.Deposit != v.Deposit || a.TokenID != v.tokenID):
		return refuse(fmt.Sprintf("the token expired at %s: get a new one with `cardd token`", grant.Expires.Format(time.RFC3339)))
	}
	v.sponsor = grant.Sponsor()
	v.judge(a, v.Since)
	return link.Welcome{}
}

// arrive lists v, unless its name is another's.
func (r *Roster) arrive(v *Volunteer) link.Welcome {
	a := r.account(v.Name)
	r.mu.Lock()
	defer r.mu.Unlock()
	old := r.latest[v.Name]
	switch {
	case old != nil && old.Deposit == v.Deposit && old.tokenID == v.tokenID:
		old.Close()
		old.settled = true // the link broke, not the promise
	case old != nil && old.goneAt.IsZero(),
		// After a start, the rightful holder of the name needs time to dial in.
		old == nil && a.isOpen() && a.Deposit != v.Deposit && !r.Settled():
		return link.Welcome{Refusal: fmt.Sprintf("another volunteer is present as %q: choose another --name", v.Name)}
	case len(r.tracked) >= maxAccounts:
		return link.Welcome{Refusal: "the cluster has as many volunteers as it can track"}
	}
	r.latest[v.Name] = v
	r.tracked = append(r.tracked, v)
	r.publish()
	return link.Welcome{}
}

func (r *Roster) depart(v *Volunteer) {
	revoked := r.issuer.Lookup(v.tokenID).Revoked
	r.mu.Lock()
	defer r.mu.Unlock()
	v.goneAt, v.how = time.Now(), sudden
	if v.Report().Gone {
		v.how = polite
	} else if revoked {
		v.how = unobserved
	}
	r.publish()
}
