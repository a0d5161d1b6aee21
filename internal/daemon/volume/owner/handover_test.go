package owner

import (
	"reflect"
	"testing"

	"go.uber.org/goleak"

	"github.com/cardd/cardd/internal/core/ownership"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func TestASavedHandoverServesOneStart(t *testing.T) {
	k, volume := &Keeper{Config: Config{DataDir: t.TempDir()}}, [16]byte{1}
	saved := &ownership.Handover{Format: 1, Term: 8, Versions: []byte{1}}
	if err := k.save(volume, saved); err != nil {
		t.Fatal(err)
	}
	for _, want := range []*ownership.Handover{saved, nil} {
		if got, err := k.loadSaved(volume); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("got %+v, %v; want %+v", got, err, want)
		}
	}
}
