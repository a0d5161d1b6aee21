package peer

import (
	"context"
	"errors"
	"strings"
	"testing"

	"github.com/cardd/cardd/internal/leaf/fault"
)

func TestAnErrorKeepsItsKindButIsNeverNotSent(t *testing.T) {
	a, b := pair(t, never)
	for _, n := range []node{a, b} {
		n.Handle(ServiceCache, func(context.Context, string, []byte, []byte) ([]byte, error) {
			return nil, fault.Errorf(fault.ErrFenced, "onward call %w", ErrNotSent)
		}, nil)
		_, err := a.Channel(ServiceCache).Call(t.Context(), n.name, nil, nil)
		if !errors.Is(err, fault.ErrFenced) || errors.Is(err, ErrNotSent) || err.Error() != "onward call not sent" {
			t.Errorf("node %s: %#v", n.name, err)
		}
	}
}

func TestALateCallerStillHearsThatThisNodeDidNothing(t *testing.T) {
	a := newNode(t, "a", Key{1}, never)
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	a.Handle(ServiceCluster, func(context.Context, string, []byte, []byte) ([]byte, error) {
		cancel()
		return nil, fault.ErrNotLeader
	}, nil)
	if _, err := a.Channel(ServiceCluster).Call(ctx, "a", nil, nil); !errors.Is(err, fault.ErrNotLeader) {
		t.Error(err)
	}
}

func TestErrorsOfVersion1(t *testing.T) {
	zeros := strings.Repeat("\x00", 16)
	for _, c := range []struct {
		service Service
		kind    error
		frame   frameKind
		payload string
	}{
		{ServiceCluster, fault.ErrRefused, frameReply, `{"refusal":"why"}`},
		{ServiceCluster, fault.ErrNotLeader, frameReply, `{"not_leader":true}`},
		{ServiceCluster, nil, frameError, "why"},
		{ServiceManage, fault.ErrNotHere, frameReply, `{"error":"why","kinds":["not-here"]}`},
		{ServiceManage, nil, frameReply, `{"error":"why"}`},
		{ServiceLayer, fault.ErrMedium, frameReply, "\x02" + zeros + "why"},
		{ServiceLayer, nil, frameError, "why"},
		{ServiceVolume, nil, frameError, "why"},
	} {
		old := hello{Version: 1, Service: c.service}
		if frame, payload := encodeError(old, fault.Errorf(c.kind, "why")); frame != c.frame || string(payload) != c.payload {
			t.Errorf("%+v is sent as %d %q", c, frame, payload)
		}
		if got := decodeError(old, c.frame, []byte(c.payload)); got == nil || c.kind != nil && !errors.Is(got, c.kind) || c.kind == nil && len(got.Kinds) > 0 {
			t.Errorf("%+v is read as %#v", c, got)
		}
	}
	if got := decodeError(hello{Version: 1, Service: ServiceLayer}, frameReply, []byte("\x01"+zeros+"away")); got == nil || got.Text != "away" || len(got.Kinds) > 0 {
		t.Errorf("a layer that is out of reach is read as %#v", got)
	}
	for service, reply := range map[Service]string{ServiceCluster: `{"instance":"i"}`, ServiceManage: `{}`, ServiceLayer: "\x00" + zeros, ServiceCache: `{"error":"data"}`} {
		if got := decodeError(hello{Version: 1, Service: service}, frameReply, []byte(reply)); got != nil {
			t.Errorf("the reply %q is read as %#v", reply, got)
		}
	}
}

func FuzzDecodeError(f *testing.F) {
	f.Add(byte(ServiceManage), 1, byte(frameReply), []byte(`{"error":"why","kinds":["fenced","other"]}`))
	f.Add(byte(ServiceLayer), 1, byte(frameReply), []byte{2})
	f.Fuzz(func(t *testing.T, service byte, version int, kind byte, payload []byte) {
		if decodeError(hello{Version: version, Service: Service(service)}, frameKind(kind), payload) == nil && frameKind(kind) != frameReply {
			t.Error("an error passed for a reply")
		}
	})
}
