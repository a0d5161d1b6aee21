package owner

import (
	"testing"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/core/readlease"
)

func TestNoReadLeaseOverAnUnsettledLayer(t *testing.T) {
	for _, unsettled := range []bool{false, true} {
		s := &Stack{Layers: []catalog.Layer{{}, {Unsettled: unsettled}}}
		if granted := s.Grant("b", readlease.Of(0, 1)) != nil; granted == unsettled {
			t.Errorf("unsettled: %v, granted: %v", unsettled, granted)
		}
	}
}
