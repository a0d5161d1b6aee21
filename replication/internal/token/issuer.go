package token

import (
	"cmp"
	"context"
	"crypto/hmac"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/hex"
	"errors"
	"fmt"
	"math/big"
	"slices"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/cardd/cardd/replication/internal/records"
)

const (
	secretKey   = "bank/secret"
	grantPrefix = "bank/token/"
	maxGrants   = 1024
)

// Grant is the catalog's record of a token.
type Grant struct {
	ID      string    `json:"id"`
	Name    string    `json:"name,omitempty"`
	Expires time.Time `json:"expires"`
	Revoked bool      `json:"revoked,omitempty"`
}

// Sponsor is the same for a token and the ones that renew it under its name.
func (g Grant) Sponsor() string {
	if g.Name != "" {
		return "name " + g.Name
	}
	return "id " + g.ID
}

// Issuer is the cluster's side of tokens.
type Issuer struct{ Store records.Store }

// CheckName vets a label that will appear in the catalog and in status.
func CheckName(what, name string) error {
	if name == "" || len(name) > 128 || !utf8.ValidString(name) || strings.ContainsFunc(name, func(r rune) bool { return !unicode.IsPrint(r) }) {
		return fmt.Errorf("%w: %s must be 1 to 128 bytes of printable text", records.ErrInvalid, what)
	}
	return nil
}

// Issue makes a token. If the table is full it first forgets the tokens that
// admit nobody new and that inUse does not claim.
func (i Issuer) Issue(ctx context.Context, name string, expires time.Time, inUse func(id string) bool) (Grant, string, error) {
	if name != "" {
		if err := CheckName("a token's name", name); err != nil {
			return Grant{}, "", err
		}
	}
	if err := i.makeRoom(ctx, inUse); err != nil {
		return Grant{}, "", err
	}
	var root *secret
	err := records.Update(ctx, i.Store, secretKey, func(old *secret) (*secret, error) {
		root = cmp.Or(old, &secret{records.NewKey()})
		return root, nil
	})
	if err != nil {
		return Grant{}, "", err
	}
	id := records.NewKey()[:idSize]
	grant := Grant{ID: hex.EncodeToString(id), Name: name, Expires: expires.UTC()}
	err = records.Update(ctx, i.Store, grantPrefix+grant.ID, func(*Grant) (*Grant, error) { return &grant, nil })
	return grant, root.mint(id), err
}

func (i Issuer) makeRoom(ctx context.Context, inUse func(id string) bool) error {
	grants := i.Grants()
	if len(grants) < maxGrants {
		return nil
	}
	for _, g := range grants {
		if g.Revoked || time.Now().After(g.Expires) && !inUse(g.ID) {
			return records.Update(ctx, i.Store, grantPrefix+g.ID, func(*Grant) (*Grant, error) { return nil, nil })
		}
	}
	return fmt.Errorf("%w: %d tokens are valid already; revoke some", records.ErrOverQuota, maxGrants)
}

// Grants lists the tokens, the first to expire first.
func (i Issuer) Grants() []Grant {
	var grants []Grant
	for _, key := range i.Store.Keys(grantPrefix) {
		if g, _ := records.Get[Grant](i.Store, key); g != nil {
			grants = append(grants, *g)
		}
	}
	slices.SortFunc(grants, func(a, b Grant) int { return a.Expires.Compare(b.Expires) })
	return grants
}

// Revoke ends a token for good.
func (i Issuer) Revoke(ctx context.Context, id string) error {
	return records.Update(ctx, i.Store, grantPrefix+id, func(g *Grant) (*Grant, error) {
		if g == nil {
			return nil, fmt.Errorf("token %q: %w", id, records.ErrNotFound)
		}
		g.Revoked = true
		return g, nil
	})
}

// Lookup returns a token's grant. One that is not on record counts as revoked.
func (i Issuer) Lookup(id string) Grant {
	if g, _ := records.Get[Grant](i.Store, grantPrefix+id); g != nil {
		return *g
	}
	return Grant{ID: id, Revoked: true}
}

// Genuine reports whether the cluster made this proof.
func (i Issuer) Genuine(id string, proof []byte) bool {
	root, _ := records.Get[secret](i.Store, secretKey)
	return root != nil && hmac.Equal(proof, root.proof(id))
}

// TLS proves a node to the holders of tokens.
func (i Issuer) TLS() (*tls.Config, error) {
	root, err := records.Get[secret](i.Store, secretKey)
	if root == nil {
		return nil, cmp.Or(err, errors.New("no token was issued yet"))
	}
	key := root.identity()
	template := &x509.Certificate{SerialNumber: big.NewInt(1)}
	certificate, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	if err != nil {
		return nil, err
	}
	return &tls.Config{
		MinVersion:                  tls.VersionTLS13,
		DynamicRecordSizingDisabled: true,
		SessionTicketsDisabled:      true,
		Certificates:                []tls.Certificate{{Certificate: [][]byte{certificate}, PrivateKey: key}},
	}, nil
}
