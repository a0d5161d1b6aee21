package view

import (
	"fmt"
	"io"

	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/leaf/text"
)

// Pool prints the room in a pool.
func Pool(w io.Writer, p api.PoolSpace) {
	share := func(bytes int64) string {
		return text.Bytes(bytes) + when(p.Size > 0, fmt.Sprintf(" (%.0f%%)", 100*float64(bytes)/float64(p.Size)))
	}
	t := newTable(w)
	t.field("Pool", p.Path)
	t.field("ID", p.ID)
	t.field("Size", text.Bytes(p.Size))
	t.field("Used", share(p.Used))
	t.field("Free", share(p.Free))
	t.field("Provisioned", share(p.Provisioned))
	t.field("Limit", when(p.Overprovision > 0, fmt.Sprintf("%s, %g times its size", text.Bytes(p.Limit), p.Overprovision)))
	t.end()
}

func poolSummary(p *api.PoolSpace) string {
	if p == nil {
		return ""
	}
	return join(when(p.Size > 0, used(p.Used, p.Size)+", "+text.Bytes(p.Free)+" free"),
		text.Bytes(p.Provisioned)+when(p.Limit > 0, " of "+text.Bytes(p.Limit))+" provisioned")
}

// PoolCheck prints what a check found.
func PoolCheck(w io.Writer, c api.PoolCheck) {
	for _, problem := range c.Problems {
		fmt.Fprintln(w, "Damage:", text.Safe(problem))
	}
	for _, orphan := range c.Orphans {
		fmt.Fprintln(w, "No volume has the layer", text.Safe(orphan))
	}
	leaks := "no space has leaked"
	if c.Freed {
		leaks = text.Bytes(c.Leaked) + " had leaked, and is free again"
	} else if c.Leaked > 0 {
		leaks = text.Bytes(c.Leaked) + " has leaked"
	}
	fmt.Fprintf(w, "Checked %d layers: %s%s.\n", c.Layers, when(len(c.Problems) == 0, "none is damaged, and "), leaks)
}
