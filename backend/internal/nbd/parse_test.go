package nbd

import (
	"bufio"
	"bytes"
	"io"
	"slices"
	"testing"

	"pgregory.net/rapid"
)

func optionReply(code, kind uint32, data []byte) []byte {
	return appendString(be.AppendUint32(be.AppendUint32(be.AppendUint64(nil, optionReplyMagic), code), kind), string(data))
}

func shake(script []byte) (export, error) {
	return handshake(struct {
		io.Reader
		io.Writer
	}{bytes.NewReader(script), io.Discard}, "name")
}

var (
	greeting   = be.AppendUint16(be.AppendUint64(be.AppendUint64(nil, greetingMagic), optionMagic), greetFixedNewstyle|greetNoZeroes)
	sizeFlags  = be.AppendUint16(be.AppendUint64(nil, 4096), 1)
	serverNoGo = slices.Concat(greeting, optionReply(optStructuredReply, repUnsupported, nil), optionReply(optGo, repUnsupported, nil), sizeFlags)
)

func TestHandshakeFallsBackToExportName(t *testing.T) {
	if e, err := shake(serverNoGo); err != nil || e.size != 4096 {
		t.Errorf("got %+v, %v", e, err)
	}
}

func FuzzHandshake(f *testing.F) {
	f.Add(serverNoGo)
	f.Add(slices.Concat(greeting, optionReply(optStructuredReply, repAck, nil),
		optionReply(optSetMetaContext, repMetaContext, []byte("\x00\x00\x00\x01"+allocationContext)), optionReply(optSetMetaContext, repAck, nil),
		optionReply(optGo, repInfo, append([]byte{0, infoExport}, sizeFlags...)),
		optionReply(optGo, repInfo, []byte{0, infoBlockSize, 0, 0, 2, 0, 0, 0, 2, 0, 0, 1, 0, 0}), optionReply(optGo, repAck, nil)))
	f.Fuzz(func(t *testing.T, script []byte) {
		if e, err := shake(script); err == nil && (e.size < 0 || e.maxPayload <= 0 || (e.size|e.maxPayload)%e.minBlock != 0) {
			t.Errorf("accepted %+v", e)
		}
	})
}

func chunk(flags, kind uint16, off uint64, data string) []byte {
	header := be.AppendUint16(be.AppendUint16(be.AppendUint32(nil, chunkMagic), flags), kind)
	return appendString(be.AppendUint64(header, 0), string(be.AppendUint64(nil, off))+data)
}

// answer parses replies to a request for 4 bytes at offset 100.
func answer(command uint16, stream []byte, filler byte) (data []byte, ok bool) {
	r := &request{command: command, off: 100, length: 4, data: bytes.Repeat([]byte{filler}, 4)}
	replies := replyReader{in: bufio.NewReader(bytes.NewReader(stream)), find: func(uint64) *request { return r }}
	for {
		if _, complete, err := replies.next(); complete || err != nil {
			return r.data, err == nil && r.err == nil
		}
	}
}

func TestChunksMustCoverTheRead(t *testing.T) {
	last := chunk(chunkDone, chunkData, 100, "ab")
	if data, ok := answer(cmdRead, append(chunk(0, chunkHole, 102, "\x00\x00\x00\x02"), last...), '?'); !ok || string(data) != "ab\x00\x00" {
		t.Errorf("chunks out of order gave %q, %v", data, ok)
	}
	for _, first := range [][]byte{nil, chunk(0, chunkData, 100, "ab"), chunk(0, chunkData, 103, "ab"), chunk(0, chunkData, 98, "ab")} {
		if _, ok := answer(cmdRead, append(first, last...), '?'); ok {
			t.Errorf("accepted %x", first)
		}
	}
}

func FuzzReplies(f *testing.F) {
	f.Add(append(be.AppendUint32(nil, simpleMagic), make([]byte, 16)...))
	f.Add(append(chunk(0, chunkHole, 102, "\x00\x00\x00\x02"), chunk(chunkDone, chunkData, 100, "ab")...))
	f.Add(chunk(chunkDone, chunkStatus, 4, "\x00\x00\x00\x03"))
	f.Add(chunk(chunkDone, chunkError|1, 5<<32, ""))
	f.Fuzz(func(t *testing.T, stream []byte) {
		answer(cmdBlockStatus, stream, 0)
		first, ok := answer(cmdRead, stream, 1)
		if second, _ := answer(cmdRead, stream, 2); ok && !bytes.Equal(first, second) {
			t.Error("a read succeeded and left some of its buffer as it was")
		}
	})
}

func TestReplayWritesEachByteOnce(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var u unflushed
		var want, got [64]byte
		for n := range byte(rapid.IntRange(0, 12).Draw(t, "writes")) {
			off := rapid.IntRange(0, len(want)-1).Draw(t, "off")
			data := bytes.Repeat([]byte{n + 1}, rapid.IntRange(1, len(want)-off).Draw(t, "length"))
			copy(want[off:], data)
			u.add(int64(off), int64(len(data)), data)
		}
		for _, piece := range u.newest() {
			for i, b := range piece.data {
				got[piece.off+int64(i)] += b
			}
		}
		if got != want {
			t.Fatalf("got %v, want %v", got, want)
		}
	})
}
