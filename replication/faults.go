package replication

import "fmt"

// Faults lists what is wrong with the file of this node's journals. It does no I/O.
func (b *Bank) Faults() (faults []error) {
	if err := b.held.Fault(); err != nil {
		faults = append(faults, err)
	}
	if count := b.held.Strangers(); count > 0 {
		faults = append(faults, fmt.Errorf("its journal has %d logs of another cluster, which are kept; remove the file once no volume needs them", count))
	}
	return faults
}
