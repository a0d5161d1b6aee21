package store

import "golang.org/x/sys/unix"

const (
	// preparedAhead is how much free memory a burst of misses finds ready.
	// Sets fill unevenly, so it serves about two thirds as many bytes.
	preparedAhead = 384 << 20
	prepareStep   = 2 << 20
)

// Prepare has the kernel supply the memory that the next blocks will take, for
// as long as idle says so. A page's first touch can cost as much as reading it
// from a fast disk. It is for one goroutine, and not beside Close.
func (s *Store) Prepare(idle func() bool) {
	at := int(s.prepared.Load())
	if at == len(s.data) {
		return
	}
	// Slots are first used in the order of their addresses.
	for end := min(s.Usage().Used*s.BlockSize()+preparedAhead, len(s.data)); at < end && idle(); {
		step := s.data[at:min(at+prepareStep, len(s.data))]
		at += len(step)
		s.prepared.Store(int64(at))
		_ = unix.Madvise(step, unix.MADV_POPULATE_WRITE) // only faster, and new in Linux 5.14
	}
}
