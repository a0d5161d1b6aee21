package iscsi

import (
	"bytes"
	"crypto/md5"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"fmt"
	"hash"
	"io"
	"strconv"
	"strings"
)

// chap is the target's side of one CHAP exchange (RFC 7143, section 12.1.3).
type chap struct {
	newHash   func() hash.Hash
	id        byte
	challenge []byte // nil until it is sent
}

// begin answers CHAP_A with a challenge.
func (c *chap) begin(text []byte, algorithms string, random io.Reader) ([]byte, error) {
	const withMD5, withSHA256 = "5", "7"
	algorithm, err := firstOf(algorithms, withMD5, withSHA256)
	if err != nil {
		return nil, errors.New("no CHAP algorithm in common: offer MD5 or SHA-256")
	}
	c.newHash = md5.New
	if algorithm == withSHA256 {
		c.newHash = sha256.New
	}
	b := make([]byte, 1+c.newHash().Size())
	if _, err := io.ReadFull(random, b); err != nil {
		return nil, err
	}
	c.id, c.challenge = b[0], b[1:]
	text = appendPair(text, "CHAP_A", algorithm)
	text = appendPair(text, "CHAP_I", strconv.Itoa(int(c.id)))
	return appendPair(text, "CHAP_C", "0x"+hex.EncodeToString(c.challenge)), nil
}

// finish checks the initiator's response, and answers its challenge if it sent one.
func (c *chap) finish(text []byte, keys map[string]string, t Target) ([]byte, error) {
	got, err := parseBinary(keys["CHAP_R"])
	if err != nil {
		return nil, fmt.Errorf("CHAP_R: %w", err)
	}
	if subtle.ConstantTimeCompare(got, c.response(c.id, t.CHAP.Secret, c.challenge)) != 1 || keys["CHAP_N"] != t.CHAP.User {
		return nil, errors.New("wrong CHAP user or secret")
	}
	if keys["CHAP_I"] == "" && keys["CHAP_C"] == "" {
		return text, nil
	}
	id, idErr := number(keys["CHAP_I"], 0, 255)
	challenge, err := parseBinary(keys["CHAP_C"])
	switch {
	case idErr != nil || err != nil:
		return nil, errors.New("the initiator's CHAP challenge is malformed")
	case t.MutualCHAP == nil:
		return nil, errors.New("the initiator asks for mutual CHAP, and the target has no secret for it")
	case t.MutualCHAP.Secret == t.CHAP.Secret:
		// The target's answers would then log anyone in (section 9.2.1).
		return nil, errors.New("mutual CHAP needs a different secret for each direction")
	case bytes.Equal(challenge, c.challenge):
		return nil, errors.New("the initiator reflected the target's CHAP challenge")
	}
	text = appendPair(text, "CHAP_N", t.MutualCHAP.User)
	return appendPair(text, "CHAP_R", "0x"+hex.EncodeToString(c.response(byte(id), t.MutualCHAP.Secret, challenge))), nil
}

func (c *chap) response(id byte, secret string, challenge []byte) []byte {
	h := c.newHash()
	h.Write([]byte{id})
	h.Write([]byte(secret))
	h.Write(challenge)
	return h.Sum(nil)
}

// parseBinary reads a value in hex (0x) or base64 (0b).
func parseBinary(s string) (b []byte, err error) {
	const maxBytes = 1024
	prefix, digits := s[:min(2, len(s))], s[min(2, len(s)):]
	switch strings.ToLower(prefix) {
	case "0x":
		b, err = hex.DecodeString(strings.Repeat("0", len(digits)%2) + digits)
	case "0b":
		b, err = base64.StdEncoding.DecodeString(digits)
	}
	if err != nil || len(b) == 0 || len(b) > maxBytes {
		return nil, fmt.Errorf("not 1 to %d bytes in hex or base64", maxBytes)
	}
	return b, nil
}
