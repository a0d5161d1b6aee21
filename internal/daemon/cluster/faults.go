package cluster

import (
	"errors"
	"slices"
	"sync"
)

type faultKind int

const (
	faultFormat faultKind = iota
	faultKinds
)

// faults holds the latest finding of each kind.
type faults struct {
	mu    sync.Mutex
	found [faultKinds]error
}

func (f *faults) set(kind faultKind, err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.found[kind] = err
}

// Faults lists what is wrong with this node's data directory, or with its place
// in the cluster. It does no I/O.
func (c *Cluster) Faults() []error {
	c.faults.mu.Lock()
	found := c.faults.found
	c.faults.mu.Unlock()
	halted, namesake := c.replica.err(), c.gossip.duplicateName()
	if errors.Is(halted, errClosed) {
		return nil
	} else if halted != nil {
		namesake = nil
	}
	return slices.DeleteFunc(append(found[:], c.diskFault(), halted, namesake), func(err error) bool { return err == nil })
}
