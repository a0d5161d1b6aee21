package backup

import (
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/cardd/cardd/internal/daemon/backup/objects"
	"github.com/cardd/cardd/internal/leaf/fault"
)

const (
	// maxSorted bounds a listing that has to be sorted here: it takes about 64 MiB.
	maxSorted   = 1 << 19
	maxReadings = 20
)

var errUnordered = errors.New("the listing is out of order")

// listInOrder visits objects in the order of their names. If the store turns out to
// have another order, it calls restart, and visits all of them anew.
func (v *vault) listInOrder(ctx context.Context, prefix string, restart func(), visit func(objects.Object) error) error {
	last := ""
	err := v.store.List(ctx, prefix, func(o objects.Object) error {
		if o.Name <= last {
			return errUnordered
		}
		last = o.Name
		return visit(o)
	})
	if !errors.Is(err, errUnordered) {
		return err
	}
	restart()
	all, err := v.steadyListing(ctx, prefix)
	for i := 0; i < len(all) && err == nil; i++ {
		err = visit(all[i])
	}
	return err
}

// steadyListing reads until it has twice seen the same names. Packs come too
// fast for that, and one that is left out is only freed later.
func (v *vault) steadyListing(ctx context.Context, prefix string) (last []objects.Object, err error) {
	sameName := func(a, b objects.Object) bool { return a.Name == b.Name }
	for reading := range maxReadings {
		var all []objects.Object
		err := v.store.List(ctx, prefix, func(o objects.Object) error {
			if all = append(all, o); len(all) > maxSorted {
				return fault.Errorf(fault.ErrUnreachable, "the backup store lists over %d objects out of order; use a server that lists by name", maxSorted)
			}
			return nil
		})
		if err != nil {
			return nil, err
		}
		slices.SortFunc(all, func(a, b objects.Object) int { return strings.Compare(a.Name, b.Name) })
		all = slices.CompactFunc(all, sameName)
		if strings.HasPrefix(prefix, packFolder) || reading > 0 && slices.EqualFunc(all, last, sameName) {
			return all, nil
		}
		last = all
	}
	return nil, fault.Errorf(fault.ErrUnreachable, "the backup store lists out of order, and changes too fast for that; try again")
}
