package manage

import (
	"testing"

	"github.com/cardd/cardd/internal/core/catalog"
)

func TestCatalogThatMissedTheEndOfATakeoverCatchesUp(t *testing.T) {
	for name, layers := range map[string][]catalog.Layer{
		"back on its layer": {{ID: "new", Backend: "/pool/base"}},
		"and a snapshot":    {{ID: "new", Backend: "/pool/next"}, {ID: "sealed", Backend: "/pool/base", Sealed: true}},
	} {
		tx := catalog.Begin(catalog.Empty())
		tx.PutLayer(catalog.Layer{ID: "base", Backend: "/pool/base", Unsettled: true, Created: true})
		tx.PutLayer(catalog.Layer{ID: "temporary", Backend: "/pool/gone", Parent: "base", Created: true})
		tx.PutVolume(catalog.Volume{Name: "v", Top: "temporary", SectorSize: 512})
		p := preparation{source: &source{Volume: "v", TakeOver: true}, state: tx.State}
		if err := p.checkAliases(layers[len(layers)-1]); err != nil {
			t.Errorf("%s: %v", name, err)
		}
		if err := replaceChain(tx, tx.Volumes["v"], layers); err != nil || tx.Volumes["v"].Top != "new" || len(tx.Unused()) > 0 {
			t.Errorf("%s: %v, with the layers %v", name, err, tx.Layers)
		}
	}
}
