package peer

import (
	"bufio"
	"bytes"
	"slices"
	"testing"
)

const secretText = "the guest's data"

func testSealer() *sealer { return &sealer{secret: make([]byte, 32)} }

func sealedFrames(s *sealer, count int) (frames [][]byte) {
	for id := range uint32(count) {
		frames = append(frames, s.seal(appendHeader(nil, frameReply, id, len(secretText)), []byte(secretText)))
	}
	return frames
}

// accepted counts the frames that open before the first error.
func accepted(t *testing.T, s *sealer, stream []byte) (count int) {
	frames := frameReader{source: bufio.NewReader(bytes.NewReader(stream)), opener: s}
	for f, err := frames.next(); err == nil; f, err = frames.next() {
		if f.kind != frameReply || f.id != uint32(count) || string(f.payload.Bytes) != secretText {
			t.Fatalf("frame %d opened as %+v", count, f)
		}
		f.payload.Release()
		count++
	}
	return count
}

func TestSealedFramesOpenOnlyUnchangedAndInOrder(t *testing.T) {
	f := sealedFrames(testSealer(), 3)
	stream := slices.Concat(f...)
	if bytes.Contains(stream, []byte(secretText)) || accepted(t, testSealer(), stream) != 3 {
		t.Fatalf("%q", stream)
	}
	for name, changed := range map[string][]byte{"repeated": slices.Concat(f[0], f[0]), "dropped": slices.Concat(f[0], f[2], f[1])} {
		if n := accepted(t, testSealer(), changed); n != 1 {
			t.Errorf("%s: %d frames opened", name, n)
		}
	}
	for i := range stream {
		changed := slices.Clone(stream)
		changed[i] ^= 1
		if n := accepted(t, testSealer(), changed); n != i/len(f[0]) {
			t.Errorf("with byte %d changed, %d frames opened", i, n)
		}
	}
}

func TestAWornKeyIsReplaced(t *testing.T) {
	worn := func() *sealer {
		s := testSealer()
		s.advance(keyLife - 100)
		return s
	}
	stream := slices.Concat(sealedFrames(worn(), 3)...)
	unworn := testSealer()
	unworn.advance(0)
	if with, without := accepted(t, worn(), stream), accepted(t, unworn, stream); with != 3 || without != 1 {
		t.Errorf("%d frames opened with the next key, and %d without", with, without)
	}
}

func TestEachConnectionAndDirectionHasItsOwnKey(t *testing.T) {
	a, b := pair(t, never)
	secrets := map[string]bool{}
	for range 2 {
		l, err := a.dial(t.Context(), b.address, ServiceCache)
		must(t, err)
		secrets[string(l.out.secret)], secrets[string(l.in.secret)] = true, true
		_ = l.fail(errClosed)
	}
	if len(secrets) != 4 {
		t.Errorf("%d secrets", len(secrets))
	}
}

func FuzzSealedFrames(f *testing.F) {
	f.Add(slices.Concat(sealedFrames(testSealer(), 2)...))
	f.Add(appendHeader(nil, framePing, 0, 0))
	f.Fuzz(func(t *testing.T, stream []byte) {
		if n := accepted(t, testSealer(), stream); !bytes.HasPrefix(stream, slices.Concat(sealedFrames(testSealer(), n)...)) {
			t.Fatalf("%d frames opened out of %x", n, stream)
		}
	})
}
