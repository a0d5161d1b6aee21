package backup

import (
	"context"

	"github.com/cardd/cardd/internal/daemon/backup/objects"
)

// resumption reads the tables of an unfinished run of the same volume. Its
// packs are in the volume's order, so one table at a time is enough.
type resumption struct {
	run   runID
	packs []uint32
	// rows is what is left of the table of pack.
	pack packID
	rows table
}

// arrival is a slot that an unfinished run stored.
type arrival struct {
	pack packID
	row
}

func (m *maker) resume(ctx context.Context, earlier runID) error {
	now, err := m.pin(ctx, earlier, record{Packs: true})
	if err != nil || !now.unfinished() {
		return err
	}
	r := &resumption{run: earlier}
	m.resumed = append(m.resumed, r)
	return m.listInOrder(ctx, packFolder+earlier.String()+"/", func() { r.packs = nil }, func(o objects.Object) error {
		if id, exact, _ := parsePack(o.Name); exact && !id.holdsNodes() {
			r.packs = append(r.packs, id.number)
		}
		return nil
	})
}

// arrived returns the slots for the leaf at start. Calls go upwards.
func (m *maker) arrived(ctx context.Context, start int64) (found []arrival, err error) {
	for _, r := range m.resumed {
		for len(r.rows) > 0 && r.rows[0].chunk < start+fanOut || len(r.rows) == 0 && len(r.packs) > 0 {
			if len(r.rows) == 0 {
				r.pack, r.packs = packID{r.run, r.packs[0]}, r.packs[1:]
				if r.rows, err = m.table(ctx, r.pack); err != nil && !isDamage(err) {
					return nil, err
				}
				continue
			}
			if r.rows[0].chunk >= start {
				found = append(found, arrival{r.pack, r.rows[0]})
			}
			r.rows = r.rows[1:]
		}
	}
	return found, nil
}
