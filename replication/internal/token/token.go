// Package token lets volunteers and a cluster prove themselves to each other.
// Everything derives from a random secret in the catalog, so a token says
// nothing about the cluster key.
package token

import (
	"crypto/ed25519"
	"crypto/hmac"
	"crypto/sha256"
	"crypto/tls"
	"encoding/base64"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"hash/crc32"
	"slices"
	"strings"
)

// A token is the prefix, then in base64url:
//
//	| id 8 | proof 32 | the cluster's public key 32 | CRC-32 of these 4 |
const (
	prefix   = "cardd-volunteer-1-"
	idSize   = 8
	bodySize = idSize + sha256.Size + ed25519.PublicKeySize
)

// ErrStranger means that a node belongs to another cluster than the token.
var ErrStranger = errors.New("the node is not of the cluster that issued this token")

// Token is what a volunteer holds.
type Token struct {
	ID      string
	Proof   []byte
	cluster ed25519.PublicKey
}

// Parse reads a token as Issue returned it.
func Parse(text string) (Token, error) {
	encoded, ok := strings.CutPrefix(strings.TrimSpace(text), prefix)
	if !ok {
		return Token{}, errors.New("this is not a volunteer's token: get one with `cardd token`")
	}
	p, err := base64.RawURLEncoding.DecodeString(encoded)
	if err != nil || len(p) != bodySize+4 || crc32.ChecksumIEEE(p[:bodySize]) != binary.BigEndian.Uint32(p[bodySize:]) {
		return Token{}, errors.New("the token is damaged: copy all that `cardd token` printed")
	}
	return Token{hex.EncodeToString(p[:idSize]), p[idSize:][:sha256.Size], p[idSize+sha256.Size : bodySize]}, nil
}

// TLS accepts only the nodes of the token's cluster.
func (t Token) TLS() *tls.Config {
	return &tls.Config{
		MinVersion:                  tls.VersionTLS13,
		DynamicRecordSizingDisabled: true,
		InsecureSkipVerify:          true, // no chain or name: the key itself is pinned below
		VerifyConnection: func(state tls.ConnectionState) error {
			if len(state.PeerCertificates) == 0 || !t.cluster.Equal(state.PeerCertificates[0].PublicKey) {
				return ErrStranger
			}
			return nil
		},
	}
}

// secret is the root of a cluster's tokens.
type secret struct {
	Key []byte `json:"key"`
}

func (s secret) derive(purpose string) []byte {
	mac := hmac.New(sha256.New, s.Key)
	mac.Write([]byte(purpose))
	return mac.Sum(nil)
}

func (s secret) identity() ed25519.PrivateKey { return ed25519.NewKeyFromSeed(s.derive("identity")) }

func (s secret) proof(id string) []byte { return s.derive("token " + id) }

func (s secret) mint(id []byte) string {
	p := slices.Concat(id, s.proof(hex.EncodeToString(id)), s.identity().Public().(ed25519.PublicKey))
	return prefix + base64.RawURLEncoding.EncodeToString(binary.BigEndian.AppendUint32(p, crc32.ChecksumIEEE(p)))
}
