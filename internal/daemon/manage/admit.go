package manage

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/leaf/fault"
)

const (
	// A request has its token confirmed every confirmEvery, and ends once the last
	// confirmation is confirmedFor old. That outlasts an election.
	confirmEvery, confirmedFor = time.Second, 8 * time.Second
	// windDown is how long a request that was ended may take to stop.
	windDown = time.Second
)

var errUnconfirmed = api.Errorf(fault.ErrNoQuorum, "this node reaches no quorum, so it cannot tell whether the token was revoked; use another node, or admin.sock on this one")

// validToken finds a token that is in force.
func validToken(state *catalog.State, hash string) (catalog.Token, error) {
	switch token, exists := state.Token(hash); {
	case !exists:
		return token, api.Errorf(api.ErrUnauthorized, "the token is wrong, or was revoked; an admin makes a new one with `cardd access create`")
	case token.Expired(time.Now()):
		return token, api.Errorf(api.ErrUnauthorized, "token %s expired at %s; an admin makes a new one with `cardd access create`", token.Name, token.Expires.Format(time.RFC3339))
	default:
		return token, nil
	}
}

func callerOf(token catalog.Token) api.Caller {
	return api.Caller{Name: token.Name, Role: api.Role(token.Role), Scope: token.Scope, Token: token.Hash}
}

// Recognize implements api.Access.
func (s *Service) Recognize(ctx context.Context, secret string) (api.Caller, error) {
	token, err := validToken(s.recentState(ctx), hashOf(secret))
	if err != nil && !s.cluster.Quorum() {
		err = errUnconfirmed
	}
	return callerOf(token), err
}

// admission is a running request that has an access token.
type admission struct {
	hash   string
	cancel context.CancelCauseFunc
	ended  chan struct{}
}

// Admit implements api.Access.
func (s *Service) Admit(ctx context.Context, secret string) (_ context.Context, end func(), _ error) {
	ctx, cancel := context.WithCancelCause(ctx)
	a := &admission{hashOf(secret), cancel, make(chan struct{})}
	// Listed before the token is looked up, so that a revocation is either seen here or finds the request.
	s.admitted.Store(a, true)
	lapse := time.AfterFunc(confirmedFor, func() { cancel(errUnconfirmed) })
	end = func() {
		lapse.Stop()
		cancel(nil)
		s.admitted.Delete(a)
		close(a.ended)
	}
	confirm := func() (catalog.Token, error) {
		asked := time.Now()
		if s.cluster.Sync(ctx) != nil {
			return catalog.Token{}, errUnconfirmed
		}
		token, err := validToken(s.cluster.State(), a.hash)
		if err == nil {
			lapse.Reset(confirmedFor - time.Since(asked))
		}
		return token, err
	}
	token, err := confirm()
	if err != nil {
		end()
		return nil, nil, err
	}
	go func() {
		for {
			pause := confirmEvery
			if !token.Expires.IsZero() {
				pause = min(pause, time.Until(token.Expires))
			}
			select {
			case <-time.After(pause):
			case <-ctx.Done():
				return
			}
			if _, err := confirm(); err != nil {
				cancel(err)
				return
			}
		}
	}()
	return api.WithCaller(ctx, callerOf(token)), end, nil
}

// endRevoked ends this node's requests whose tokens are no longer in force.
func (s *Service) endRevoked(ctx context.Context) error {
	var running []*admission
	for a := range s.admitted.Range { // before the catalog is fetched, so that none has a newer token
		running = append(running, a.(*admission))
	}
	state, err := s.state(ctx)
	if err != nil {
		return err
	}
	var ending []*admission
	for _, a := range running {
		if _, err := validToken(state, a.hash); err != nil {
			a.cancel(err)
			ending = append(ending, a)
		}
	}
	// One that is blocked on its caller, or is the revocation itself, does nothing more either.
	ctx, cancel := context.WithTimeout(ctx, windDown)
	defer cancel()
	for _, a := range ending {
		select {
		case <-a.ended:
		case <-ctx.Done():
		}
	}
	return nil
}

// outwaitRevoked returns once every node has run endRevoked, or else its confirmations have lapsed.
func (s *Service) outwaitRevoked(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, confirmedFor+windDown)
	defer cancel()
	var calls sync.WaitGroup
	var silent atomic.Bool
	for node := range s.cluster.State().Nodes {
		calls.Go(func() {
			if _, err := s.at(ctx, node, call{Op: opEndRevoked}, nil); err != nil {
				silent.Store(true)
			}
		})
	}
	if calls.Wait(); silent.Load() {
		<-ctx.Done()
	}
}
