package volume

import "github.com/cardd/cardd/internal/catalog"

// opened runs once a term has its layers open, before the first command or
// replay writes to them. An error keeps the volume closed.
func (v *volume) opened(*stack) error { return nil }

// closed runs once a term's layers were flushed and closed in order. What it
// returns, if not nil, changes the catalog along with the end of the term.
func (v *volume) closed(*stack) func(*catalog.Tx, *catalog.Volume) { return nil }
