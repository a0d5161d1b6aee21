package replication

// Faults lists what is wrong with this node's journal files. It does no I/O.
func (b *Bank) Faults() []error {
	if err := b.held.Fault(); err != nil {
		return []error{err}
	}
	return nil
}
