package layer

import (
	"testing"

	"github.com/cardd/cardd/internal/core/catalog"
)

func TestAFileInUseUnderAnotherIDIsNotRemoved(t *testing.T) {
	f := testFixture(t)
	record, _ := f.raw()
	merged := record
	merged.ID = catalog.NewID()
	delete(f.state.Layers, record.ID)
	f.state.Volumes["db"] = catalog.Volume{Name: "db", Top: f.put(merged).ID}
	if err := f.store.Remove(record); err == nil || !f.store.Pool.Exists(record) {
		t.Fatalf("the file in use was not kept: %v", err)
	}
	delete(f.state.Volumes, "db")
	if must(t, f.store.Remove(record)); f.store.Pool.Exists(record) {
		t.Fatal("the unused file stays")
	}
}
