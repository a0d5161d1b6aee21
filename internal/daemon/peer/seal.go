package peer

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/sha256"
	"crypto/tls"
	"encoding/binary"
	"errors"
)

// TLS cuts a frame into records of 16 KiB, and copies each one twice on either
// side. So nodes that both can do it use TLS only for the handshake, and then
// seal each frame whole, from and into the memory where it lies:
//
//	+--------+--------------------+--------+
//	| header | AES-128-GCM text   | tag 16 |
//	+--------+--------------------+--------+
//
// The header is authenticated too. Each direction has its own secret, exported
// from the TLS session (RFC 8446, section 7.5). The nonce counts the frames, so
// one that is dropped, repeated or moved fails.
const (
	tagSize = 16
	// keyLife is the bytes under one key. It is a fifth of what RFC 8446, section 5.5, allows.
	keyLife = 64 << 30
)

var errForged = errors.New("a frame failed its authentication")

// sealer is one direction of a connection, for one goroutine at a time.
type sealer struct {
	secret []byte
	aead   cipher.AEAD
	frames uint64
	life   int64 // bytes that the key may still take
	nonce  [12]byte
}

// newSealers returns the two directions, as one side sees them.
func newSealers(state tls.ConnectionState, calling bool) (out, in *sealer, err error) {
	secrets, err := state.ExportKeyingMaterial("EXPERIMENTAL cardd frames", nil, 2*sha256.Size)
	if err != nil {
		return nil, nil, err
	}
	out, in = &sealer{secret: secrets[:sha256.Size]}, &sealer{secret: secrets[sha256.Size:]}
	if !calling {
		out, in = in, out
	}
	return out, in, nil
}

// advance returns the nonce of the next frame. Both sides count alike, so they
// change keys with no message.
func (s *sealer) advance(length int) []byte {
	if s.life <= 0 {
		next, err := hkdf.Expand(sha256.New, s.secret, "cardd next key", sha256.Size+16)
		if err != nil {
			panic(err) // only for a length that SHA-256 cannot give
		}
		s.secret, s.aead, s.life = next[:sha256.Size], newGCM(next[sha256.Size:]), keyLife
	}
	s.life -= int64(length) + 4*aes.BlockSize // with the header, padding and lengths
	s.frames++
	binary.BigEndian.PutUint64(s.nonce[4:], s.frames)
	return s.nonce[:]
}

// seal appends to a header. The payload may lie right behind that.
func (s *sealer) seal(header, payload []byte) []byte {
	nonce := s.advance(len(payload))
	return s.aead.Seal(header, nonce, payload, header)
}

// open decrypts in place.
func (s *sealer) open(header, sealed []byte) ([]byte, error) {
	nonce := s.advance(len(sealed) - tagSize)
	payload, err := s.aead.Open(sealed[:0], nonce, sealed, header)
	if err != nil {
		return nil, errForged
	}
	return payload, nil
}

func newGCM(key []byte) cipher.AEAD {
	block, err := aes.NewCipher(key)
	if err != nil {
		panic(err) // only for a wrong key length
	}
	aead, err := cipher.NewGCM(block)
	if err != nil {
		panic(err) // only for a wrong block size
	}
	return aead
}
