package volume

import (
	"bytes"
	"reflect"
	"slices"
	"testing"
	"time"

	"github.com/cardd/cardd/target"
)

func sampleRequest() request {
	return request{op: opCommand, term: 7, epoch: 3, deadline: time.Hour, flags: flagWantsLease, command: &target.Command{
		Nexus: target.Nexus{Initiator: "iqn.2026-12.test:a", ISID: [6]byte{1, 2, 3, 4, 5, 6}, Port: 2, Session: 99},
		LUN:   1, CDB: [16]byte{0x28, 15: 9}, DataOut: []byte("out"), DataIn: make([]byte, 8),
	}}
}

func TestCommandSurvivesTheRoundTrip(t *testing.T) {
	sent := sampleRequest()
	got, reply, err := parseRequest(opCommand, appendRequest(nil, sent), nil)
	if err != nil || !reflect.DeepEqual(got, sent) {
		t.Fatalf("got %+v, %v; want %+v", got, err, sent)
	}
	c := got.command
	c.DataIn, c.Status, c.Sense, c.Wanted = c.DataIn[:copy(c.DataIn, "data")], 2, []byte("sense"), 4
	result, now, versions, err := parseReply(finishReply(reply, executed, time.Minute, c, []uint64{5, 6}), sent.command)
	if err != nil || result != executed || now != time.Minute || !slices.Equal(versions, []uint64{5, 6}) || !reflect.DeepEqual(sent.command, c) {
		t.Fatalf("got %v, %v, %v, %v, %+v", result, now, versions, err, sent.command)
	}
}

func TestDeadlineIsNeverLaterAtTheOwner(t *testing.T) {
	var link ownerLink
	if link.atOwner(1, 0, time.Second) != 0 {
		t.Fatal("a deadline without a clock sample")
	}
	// The owner's clock is an hour ahead, and its reply took two seconds.
	link.heard(1, 12*time.Second, time.Hour+10*time.Second)
	if got := link.atOwner(1, 13*time.Second, 20*time.Second); got > time.Hour+20*time.Second || got < time.Hour+17*time.Second {
		t.Fatalf("deadline %v", got)
	}
	if link.atOwner(2, 13*time.Second, 20*time.Second) != 0 || link.atOwner(1, time.Minute, time.Hour) != 0 {
		t.Fatal("a sample was used for another term, or when it was old")
	}
}

func FuzzForwardedCommand(f *testing.F) {
	body := appendRequest(nil, sampleRequest())
	r, reply, _ := parseRequest(opCommand, body, nil)
	f.Add(body)
	f.Add(finishReply(reply, executed, 1, r.command, []uint64{1}))
	f.Fuzz(func(t *testing.T, message []byte) {
		if r, _, err := parseRequest(opCommand, message, nil); err == nil && !bytes.Equal(appendRequest(nil, r), message) {
			t.Fatal("a request changed in a round trip")
		}
		c := &target.Command{DataIn: make([]byte, 8)}
		if result, _, _, err := parseReply(message, c); err != nil && (result != unknown || len(c.DataIn) != 8) {
			t.Fatal("a malformed reply changed the command")
		}
	})
}

func FuzzHandover(f *testing.F) {
	f.Add((&handover{Format: handoverFormat, Term: 2, Versions: []byte{1}}).encode())
	f.Add((&handover{Format: handoverFormat + 1}).encode())
	f.Fuzz(func(t *testing.T, encoded []byte) {
		if h, err := decodeHandover(encoded); err == nil && h.Format != handoverFormat {
			t.Fatalf("accepted format %d", h.Format)
		}
	})
}
