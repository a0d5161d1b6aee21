package backend

// Use is what is asked of a backend.
type Use struct {
	Writable bool
	// Shared means that several hosts open it.
	Shared bool
}

// Flaws tests what stands against such a use of a Disk from Open, with the
// rights of this process. Each flaw names its fix after "; ". It changes
// nothing and disturbs no holder of a fence. For NBD it does no I/O.
func Flaws(d Disk, use Use) []error {
	if raw, ok := d.(interface {
		Flaws(writable, shared bool) []error
	}); ok {
		return raw.Flaws(use.Writable, use.Shared)
	}
	return nil
}
