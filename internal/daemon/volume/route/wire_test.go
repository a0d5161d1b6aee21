package route

import (
	"bytes"
	"reflect"
	"slices"
	"testing"
	"time"

	"github.com/cardd/cardd/internal/core/routing"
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
	result, now, versions, err := parseReply(finishReply(reply, routing.Executed, time.Minute, c, []uint64{5, 6}), sent.command)
	if err != nil || result != routing.Executed || now != time.Minute || !slices.Equal(versions, []uint64{5, 6}) || !reflect.DeepEqual(sent.command, c) {
		t.Fatalf("got %v, %v, %v, %v, %+v", result, now, versions, err, sent.command)
	}
}

func FuzzForwardedCommand(f *testing.F) {
	body := appendRequest(nil, sampleRequest())
	r, reply, _ := parseRequest(opCommand, body, nil)
	f.Add(body)
	f.Add(finishReply(reply, routing.Executed, 1, r.command, []uint64{1}))
	f.Fuzz(func(t *testing.T, message []byte) {
		if r, _, err := parseRequest(opCommand, message, nil); err == nil && !bytes.Equal(appendRequest(nil, r), message) {
			t.Fatal("a request changed in a round trip")
		}
		c := &target.Command{DataIn: make([]byte, 8)}
		if result, _, _, err := parseReply(message, c); err != nil && (result != routing.Unknown || len(c.DataIn) != 8) {
			t.Fatal("a malformed reply changed the command")
		}
	})
}
