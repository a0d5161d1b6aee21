package device

import (
	"errors"

	"github.com/cardd/cardd/backend"
)

// asDisk gives the file the traits of its medium, by which a layer's guard knows what is safe.
func (f *file) asDisk() (backend.Disk, error) {
	m, err := f.medium()
	if err != nil {
		return nil, errors.Join(err, f.Close())
	}
	if kernel, ok := m.medium.(local); ok {
		return localFile{f, kernel.InMemory(), kernel.Coherent()}, nil
	}
	return exportedFile{f}, nil
}

type localFile struct {
	*file
	inMemory, coherent bool
}

func (f localFile) InMemory() bool { return f.inMemory }
func (f localFile) Coherent() bool { return f.coherent }

// Fenced reports whether a successor would shut out a write that is stuck here.
func (f localFile) Fenced() bool { return f.s != nil && f.s.registration != nil }

type exportedFile struct{ *file }

// Unsettled reports whether closing now could lose an acknowledged write.
// Once the session has ended, nothing can save one.
func (f exportedFile) Unsettled() bool { return f.unsettled() && f.s.err() == nil }

func (f *file) unsettled() bool {
	m := f.own.Load()
	if m == nil {
		return false
	}
	client, ok := m.medium.(interface{ Unsettled() bool })
	return ok && client.Unsettled()
}
