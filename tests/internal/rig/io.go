package rig

import (
	"bytes"
	"errors"
	"slices"
	"testing"

	"github.com/cardd/cardd/internal/testkit/testenv"
	"github.com/cardd/cardd/internal/tools/initiator"
)

const (
	transferSize   = 256 << 10
	keyDataProtect = 0x07
)

// Retryable reports whether an initiator would send the command again on the same path.
func Retryable(err error) bool {
	status, ok := errors.AsType[*initiator.StatusError](err)
	return ok && (status.Status == initiator.StatusBusy || status.Key == initiator.KeyAbortedCommand ||
		status.Key == initiator.KeyNotReady || status.Key == initiator.KeyUnitAttention)
}

// NoSpace reports whether a command failed with the sense of a thin disk that is full.
func NoSpace(err error) bool {
	status, ok := errors.AsType[*initiator.StatusError](err)
	return ok && status.Key == keyDataProtect && status.ASC == 0x27 && status.ASCQ == 0x07
}

// Retry repeats a command as an initiator would. Any other failure ends the test.
func Retry(t testing.TB, command func() error) {
	t.Helper()
	testenv.Eventually(t, func() error {
		err := command()
		if err != nil && !Retryable(err) {
			t.Fatal(err)
		}
		return err
	})
}

// Write stores data of any length.
func Write(t testing.TB, s *initiator.Session, data []byte, off int64) {
	t.Helper()
	for part := range slices.Chunk(data, transferSize) {
		Retry(t, func() error { return s.Write(t.Context(), part, off) })
		off += int64(len(part))
	}
}

// Expect checks that the volume holds want at off.
func Expect(t testing.TB, s *initiator.Session, want []byte, off int64) {
	t.Helper()
	buffer := make([]byte, min(len(want), transferSize))
	for part := range slices.Chunk(want, transferSize) {
		got := buffer[:len(part)]
		Retry(t, func() error { return s.Read(t.Context(), got, off) })
		if !bytes.Equal(got, part) {
			i := 0
			for got[i] == part[i] {
				i++
			}
			t.Fatalf("byte %d is %#x, want %#x", off+int64(i), got[i], part[i])
		}
		off += int64(len(part))
	}
}
