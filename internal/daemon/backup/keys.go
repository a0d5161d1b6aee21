package backup

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"hash"

	"github.com/cardd/cardd/internal/leaf/fault"
)

const (
	formatVersion = 1
	recordMagic   = "carddbk"
	tagSize       = 16
	// recordOverhead is the magic, the version, the nonce and the tag.
	recordOverhead = len(recordMagic) + 1 + 12 + tagSize
)

// keys are what is derived from the key in key_file.
type keys struct {
	master  [32]byte
	id      string
	records cipher.AEAD
}

func deriveKeys(master [32]byte) *keys {
	k := &keys{master: master}
	k.id = hex.EncodeToString(k.derive("id")[:16])
	k.records = must(cipher.NewGCMWithRandomNonce(must(aes.NewCipher(k.derive("records")))))
	return k
}

func (k *keys) derive(purpose string) []byte {
	return must(hkdf.Key(sha256.New, k.master[:], nil, "cardd backup "+purpose, 32))
}

// must is for calls that fail only on wrong constants.
func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// digest names a chunk's content.
type digest [16]byte

// hasher is for one goroutine.
type hasher struct{ mac hash.Hash }

func (k *keys) hasher() hasher { return hasher{hmac.New(sha256.New, k.derive("hash"))} }

func (h hasher) sum(data []byte) digest {
	h.mac.Reset()
	h.mac.Write(data)
	return digest(h.mac.Sum(nil))
}

// slotCipher seals the slots of one pack. No run writes a slot twice, so a
// slot's place is its nonce, and bytes from any other place do not open.
type slotCipher struct {
	aead cipher.AEAD
	pack uint32
}

func (k *keys) slotsOf(pack packID) slotCipher {
	return slotCipher{must(cipher.NewGCM(must(aes.NewCipher(k.derive("slots " + pack.run.String()))))), pack.number}
}

func (c slotCipher) nonce(slot uint16) []byte {
	return binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint32(make([]byte, 0, 12), c.pack), uint64(slot))
}

func (c slotCipher) seal(to []byte, slot uint16, plain []byte) []byte {
	return c.aead.Seal(to, c.nonce(slot), plain, nil)
}

func (c slotCipher) open(to []byte, slot uint16, sealed []byte) ([]byte, error) {
	return c.aead.Open(to, c.nonce(slot), sealed, nil)
}

// sealRecord appends a record that opens only under its object's name.
func (k *keys) sealRecord(to []byte, name string, plain []byte) []byte {
	head := recordMagic + string(rune(formatVersion))
	return k.records.Seal(append(to, head...), nil, plain, []byte(head+name))
}

func (k *keys) openRecord(name string, sealed []byte) ([]byte, error) {
	if len(sealed) < recordOverhead || string(sealed[:len(recordMagic)]) != recordMagic {
		return nil, damaged(name)
	}
	if version := sealed[len(recordMagic)]; version != formatVersion {
		return nil, &damage{name, fmt.Sprintf("is damaged, or has format %d, which needs a newer cardd", version)}
	}
	head := len(recordMagic) + 1
	plain, err := k.records.Open(nil, nil, sealed[head:], append(sealed[:head:head], name...))
	if err != nil {
		return nil, damaged(name)
	}
	return plain, nil
}

// damage is an object that is not as it was written.
type damage struct{ object, problem string }

func (d *damage) Error() string { return "the backup object " + d.object + " " + d.problem }
func (d *damage) Unwrap() error { return fault.ErrMedium }

const isMissing = "is missing"

func damaged(object string) error { return &damage{object, "is damaged"} }

func isDamage(err error) bool {
	_, is := errors.AsType[*damage](err)
	return is
}

func isAbsence(err error) bool {
	d, is := errors.AsType[*damage](err)
	return is && d.problem == isMissing
}
