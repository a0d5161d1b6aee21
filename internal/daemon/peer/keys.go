package peer

import (
	"crypto/cipher"
	"crypto/ed25519"
	"crypto/hkdf"
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"encoding/base64"
	"errors"
	"math/big"
	"slices"
	"strings"
	"time"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// Key is the secret that the nodes of a cluster share.
type Key [32]byte

// publicKey is what the holders of one Key present in TLS.
type publicKey [ed25519.PublicKeySize]byte

// keyring is immutable. The first key is presented; all are accepted.
type keyring struct {
	keys        []Key
	public      []publicKey
	certificate tls.Certificate
}

func derive(key Key, salt []byte, purpose string) []byte {
	secret, err := hkdf.Key(sha256.New, key[:], salt, "cardd v1 "+purpose, 32)
	if err != nil {
		panic(err) // only for a length that SHA-256 cannot give
	}
	return secret
}

func newKeyring(keys []Key) (*keyring, error) {
	ring := &keyring{keys: slices.Clone(keys)}
	for i, key := range keys {
		private := ed25519.NewKeyFromSeed(derive(key, nil, "tls"))
		ring.public = append(ring.public, publicKey(private.Public().(ed25519.PublicKey)))
		if i > 0 {
			continue
		}
		// Only the public key is checked, so a wrong clock cannot split a cluster.
		template := &x509.Certificate{SerialNumber: big.NewInt(1), NotBefore: time.Unix(0, 0), NotAfter: time.Unix(1<<33, 0)}
		der, err := x509.CreateCertificate(rand.Reader, template, template, private.Public(), private)
		if err != nil {
			return nil, err
		}
		ring.certificate = tls.Certificate{Certificate: [][]byte{der}, PrivateKey: private}
	}
	return ring, nil
}

func (r *keyring) accepts(key publicKey) bool { return slices.Contains(r.public, key) }

// tlsConfig makes each side prove that it holds a key of the other's ring, and
// stores in used the keys of the two sides.
func (r *keyring) tlsConfig(used *[2]publicKey) *tls.Config {
	return &tls.Config{
		MinVersion:                  tls.VersionTLS13,
		Certificates:                []tls.Certificate{r.certificate},
		ClientAuth:                  tls.RequireAnyClientCert,
		InsecureSkipVerify:          true, // VerifyConnection pins the key instead
		SessionTicketsDisabled:      true,
		DynamicRecordSizingDisabled: true,
		VerifyConnection: func(state tls.ConnectionState) error {
			if len(state.PeerCertificates) == 0 {
				return ErrWrongKey
			}
			key, ok := state.PeerCertificates[0].PublicKey.(ed25519.PublicKey)
			if !ok || !r.accepts(publicKey(key)) {
				return ErrWrongKey
			}
			*used = [2]publicKey{r.public[0], publicKey(key)}
			return nil
		},
	}
}

// A datagram is encrypted under a key of its own, derived from the salt, so no
// amount of gossip wears the cluster key out:
//
//	0         1      17
//	+---------+------+--------------------------------+
//	| version | salt | AES-256-GCM text and 16-byte tag
//	+---------+------+--------------------------------+
const packetVersion, packetHeader = 1, 17

var zeroNonce [12]byte

func packetCipher(key Key, header []byte) cipher.AEAD {
	return newGCM(derive(key, header, "datagram"))
}

// SetKeys replaces the keys: the first is presented, and all are accepted.
// Connections made with any other key finish their calls and close.
func (t *Transport) SetKeys(keys []Key) error {
	ring, err := newKeyring(keys)
	if err == nil {
		t.keys.Store(ring)
	}
	return err
}

// Encrypt makes a datagram that only the cluster can read or forge.
func (t *Transport) Encrypt(plain []byte) []byte {
	packet := make([]byte, packetHeader, packetHeader+len(plain)+16)
	packet[0] = packetVersion
	rand.Read(packet[1:])
	return packetCipher(t.keys.Load().keys[0], packet).Seal(packet, zeroNonce[:], plain, nil)
}

// Decrypt opens a datagram that came from host, or logs why it cannot.
func (t *Transport) Decrypt(packet []byte, host string) ([]byte, bool) {
	if len(packet) < packetHeader || packet[0] != packetVersion {
		return nil, false
	}
	for _, key := range t.keys.Load().keys {
		plain, err := packetCipher(key, packet[:packetHeader]).Open(nil, zeroNonce[:], packet[packetHeader:], nil)
		if err == nil {
			return plain, true
		}
	}
	t.noteRefusal(host, ErrWrongKey)
	return nil, false
}

// ErrWrongKey means that the two sides have no cluster key in common.
var ErrWrongKey = errors.New("wrong cluster key: the two nodes' keys differ; give every node the same cluster.key_file")

// GenerateKey returns a new cluster key: 32 random bytes in base64.
func GenerateKey() string {
	var key Key
	rand.Read(key[:])
	return FormatKey(key)
}

// FormatKey is the inverse of ParseKey.
func FormatKey(key Key) string { return base64.StdEncoding.EncodeToString(key[:]) }

// ParseKey reads a key as GenerateKey prints it and as editors save it.
func ParseKey(text string) (Key, error) {
	text, _, _ = transform.String(unicode.BOMOverride(transform.Nop), text) // bad text fails below
	raw, err := base64.StdEncoding.DecodeString(strings.TrimSpace(text))
	if err != nil || len(raw) != len(Key{}) {
		return Key{}, errors.New("not a cluster key, which is 32 bytes in base64; copy it from another node, or make one with `cardd keygen`")
	}
	return Key(raw), nil
}
