package fault

import (
	"context"
	"errors"
	"fmt"
	"reflect"
	"testing"
)

func TestOnlyTextAndKindsTravel(t *testing.T) {
	for _, kind := range kinds {
		got := Decode(Encode(Errorf(kind, "slow: %w", context.Canceled)))
		if want := (&Remote{Text: "slow: context canceled", Kinds: []error{kind}}); !reflect.DeepEqual(got, want) || !errors.Is(got, kind) {
			t.Errorf("got %#v, want %#v", got, want)
		}
	}
}

func TestCodesStay(t *testing.T) {
	if got := Encode(Errorf(ErrRefused, "%w", Errorf(ErrConflict, "no"))); string(got) != "\x00\x00\x08\x04no" {
		t.Errorf("%q", got)
	}
}

func FuzzDecode(f *testing.F) {
	f.Add([]byte("\xff\xff\xff\xfftext"))
	f.Add([]byte{1})
	f.Fuzz(func(t *testing.T, data []byte) {
		if first := Decode(data); !reflect.DeepEqual(first, Decode(Encode(first))) {
			t.Errorf("%#v does not come back", first)
		}
	})
}

func TestCodesSurviveTwoHops(t *testing.T) {
	for _, r := range reasons[1:] {
		far := Decode(Encode(fmt.Errorf("node b: %w", Decode(Encode(Errorf(r.kind, "cause"))))))
		if Code(far) != r.code || errors.Is(far, ErrConflict) != errors.Is(r.kind, ErrConflict) {
			t.Errorf("%s arrived as %q, %v", r.code, Code(far), far.Kinds)
		}
	}
	if code := Code(Decode([]byte{255, 0, 0, 0})); code != "" {
		t.Errorf("a later release's reason passes for %q", code)
	}
}
