package replication

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/cardd/cardd/replication/internal/roster"
	"github.com/cardd/cardd/replication/internal/token"
)

// Token admits volunteers until it expires. Those admitted stay until it is revoked.
type Token struct {
	ID   string
	Name string
	// Secret is what a volunteer needs. Only IssueToken fills it.
	Secret  string
	Expires time.Time
	Revoked bool
}

func (b *Bank) issuer() token.Issuer { return token.Issuer{Store: b.config.Store} }

// IssueToken makes a token; the default lifetime is a day. A volunteer keeps
// its standing across tokens that have the same name.
func (b *Bank) IssueToken(ctx context.Context, name string, lifetime time.Duration) (Token, error) {
	if lifetime < 0 {
		return Token{}, fmt.Errorf("%w: a token's lifetime must be positive", ErrInvalid)
	}
	inUse := func(id string) bool {
		return slices.ContainsFunc(b.volunteers.Accounts(), func(a roster.Account) bool { return a.TokenID == id && a.Ended.IsZero() })
	}
	g, secret, err := b.issuer().Issue(ctx, name, time.Now().Add(cmp.Or(lifetime, 24*time.Hour)), inUse)
	if err != nil {
		return Token{}, err
	}
	return Token{ID: g.ID, Name: g.Name, Secret: secret, Expires: g.Expires}, nil
}

// Tokens lists the tokens, the first to expire first.
func (b *Bank) Tokens() []Token {
	var tokens []Token
	for _, g := range b.issuer().Grants() {
		tokens = append(tokens, Token{ID: g.ID, Name: g.Name, Expires: g.Expires, Revoked: g.Revoked})
	}
	return tokens
}

// RevokeToken disconnects the token's volunteers from every node.
func (b *Bank) RevokeToken(ctx context.Context, id string) error {
	return b.issuer().Revoke(ctx, id)
}
