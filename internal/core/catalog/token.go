package catalog

import (
	"time"
)

// tokenPrefix begins the key of the blob that has a Token. Its hash follows.
const tokenPrefix = "access/1/"

// Token admits its holder to the API. Format 2.
type Token struct {
	// Hash is the SHA-256 of the secret, in hex. The secret is kept nowhere.
	Hash    string            `json:"hash"`
	Name    string            `json:"name"`
	Role    string            `json:"role"`
	Scope   map[string]string `json:"scope,omitempty"`
	Created time.Time         `json:"created"`
	Creator string            `json:"creator"`
	// Expires is zero for never.
	Expires time.Time `json:"expires,omitzero"`
}

// Expired reports whether the token's time is over.
func (t Token) Expired(now time.Time) bool { return !t.Expires.IsZero() && !now.Before(t.Expires) }

// Token finds a token by its hash.
func (s *State) Token(hash string) (Token, bool) { return recordAt[Token](s, tokenPrefix+hash) }

// Tokens lists the tokens, expired ones too.
func (s *State) Tokens() []Token { return recordsUnder[Token](s, tokenPrefix) }

// PutToken adds a token.
func (t *Tx) PutToken(token Token) { t.putRecord(tokenPrefix+token.Hash, token) }

// DeleteToken removes a token, if it exists.
func (t *Tx) DeleteToken(hash string) { t.DeleteBlob(tokenPrefix + hash) }
