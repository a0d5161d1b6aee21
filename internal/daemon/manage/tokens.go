package manage

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/cardd/cardd/conf"
	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/leaf/fault"
	"github.com/cardd/cardd/internal/leaf/label"
)

const (
	maxTokens   = 1000
	maxLifetime = 100 * 365 * 24 * time.Hour
)

// hashOf needs no salt and no stretching, since a secret has 128 random bits.
func hashOf(secret string) string {
	sum := sha256.Sum256([]byte(secret))
	return hex.EncodeToString(sum[:])
}

// CreateAccess makes a token that is no wider than its caller's, and lasts no longer.
func (s *Service) CreateAccess(ctx context.Context, request api.CreateAccess) (api.AccessToken, error) {
	now, caller, secret := time.Now().UTC(), api.CallerOf(ctx), api.TokenPrefix+rand.Text()
	token := catalog.Token{Hash: hashOf(secret), Name: request.Name, Role: string(request.Role), Created: now, Creator: caller.Name}
	err := checkAccess(request)
	if err == nil {
		token.Expires, err = parseExpiry(request.Expires, now)
	}
	if err == nil {
		token.Scope, err = withScope(ctx, request.Labels)
	}
	if err != nil {
		return api.AccessToken{}, err
	}
	if own, _ := s.cluster.State().Token(caller.Token); !own.Expires.IsZero() {
		if token.Expires = cmp.Or(token.Expires, own.Expires); token.Expires.After(own.Expires) {
			return api.AccessToken{}, api.Errorf(api.ErrForbidden, "token %s expires at %s, and cannot make one that outlasts it; leave the expiry out", caller.Name, own.Expires.Format(time.RFC3339))
		}
	}
	if err := s.update(ctx, func(tx *catalog.Tx) error { return addToken(tx, token, caller) }); err != nil {
		return api.AccessToken{}, err
	}
	described := describeToken(token, now)
	described.Secret = secret
	return described, nil
}

func checkAccess(request api.CreateAccess) error {
	switch err := cmp.Or(conf.ValidateName(request.Name), label.Check(request.Labels)); {
	case err != nil:
		return api.Errorf(api.ErrInvalid, "%w", err)
	case request.Name == api.SocketCaller || request.Name == api.NodeTokenCaller:
		return api.Errorf(api.ErrInvalid, "%s is what a node calls its own admin; choose another name", request.Name)
	case !request.Role.Includes(api.Viewer):
		return api.Errorf(api.ErrInvalid, "%.80q is no role; use viewer, operator or admin", request.Role)
	}
	return nil
}

// parseExpiry returns the zero time for none.
func parseExpiry(text string, now time.Time) (time.Time, error) {
	if text == "" {
		return time.Time{}, nil
	}
	var expires time.Time
	days, inDays := strings.CutSuffix(text, "d")
	if count, err := strconv.ParseUint(days, 10, 16); inDays && err == nil {
		expires = now.AddDate(0, 0, int(count))
	} else if lifetime, err := time.ParseDuration(text); err == nil {
		expires = now.Add(lifetime)
	} else if expires, err = time.Parse(time.DateOnly, text); err != nil {
		expires, _ = time.Parse(time.RFC3339, text)
	}
	if !expires.After(now) || expires.After(now.Add(maxLifetime)) {
		return time.Time{}, api.Errorf(api.ErrInvalid, "%.80q is no expiry within the next 100 years; write one such as 12h, 90d, 2031-01-31 or 2031-01-31T12:00:00Z, or leave it out for none", text)
	}
	return expires.UTC(), nil
}

// addToken takes the place of an expired token of the same name.
func addToken(tx *catalog.Tx, token catalog.Token, caller api.Caller) error {
	if !tx.Upgraded() {
		return errUpgrade(api.ErrConflict, "tokens cannot be made")
	}
	for _, other := range tx.Tokens() {
		switch {
		case other.Name != token.Name || other.Hash == token.Hash:
		case other.Expired(token.Created) && caller.Sees(other.Scope):
			tx.DeleteToken(other.Hash)
		default:
			return api.Errorf(fault.ErrExists, "a token named %s exists, and cannot be shown again; choose another name, or revoke that one", token.Name)
		}
	}
	if tx.PutToken(token); len(tx.Tokens()) > maxTokens {
		return api.Errorf(api.ErrTooLarge, "the cluster has %d tokens, the most allowed; revoke some, such as those that have expired", maxTokens)
	}
	return nil
}

func describeToken(t catalog.Token, now time.Time) api.AccessToken {
	return api.AccessToken{Name: t.Name, Role: api.Role(t.Role), Labels: t.Scope, Created: t.Created, CreatedBy: t.Creator, Expires: t.Expires, Expired: t.Expired(now)}
}

// ListAccess describes every token, by name.
func (s *Service) ListAccess(ctx context.Context) (tokens []api.AccessToken) {
	for _, token := range s.recentState(ctx).Tokens() {
		tokens = append(tokens, describeToken(token, time.Now()))
	}
	slices.SortFunc(tokens, func(a, b api.AccessToken) int { return cmp.Compare(a.Name, b.Name) })
	return tokens
}

// RevokeAccess deletes a token, and ends its requests on every node.
func (s *Service) RevokeAccess(ctx context.Context, name string) error {
	caller, found := api.CallerOf(ctx), false
	err := s.update(ctx, func(tx *catalog.Tx) error {
		for _, token := range tx.Tokens() {
			if token.Name == name && caller.Sees(token.Scope) {
				tx.DeleteToken(token.Hash)
				found = true
			}
		}
		if !found { // nor by an earlier try, which may have got through
			return api.Errorf(api.ErrNotFound, "there is no token %.80q; `cardd access list` shows them", name)
		}
		return nil
	})
	if err == nil {
		s.outwaitRevoked(asNode(ctx))
	}
	return err
}
