package held

import "sync"

const memorySize, memoryPage = 32 << 20, 64 << 10

// memory is the medium of a bank that has no file. It takes pages as they are written.
type memory struct {
	mu    sync.Mutex
	pages [memorySize / memoryPage][]byte
}

func (m *memory) each(p []byte, off int64, do func(page *[]byte, at int64, part []byte)) (int, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for rest := p; len(rest) > 0; {
		n := min(int64(len(rest)), memoryPage-off%memoryPage)
		do(&m.pages[off/memoryPage], off%memoryPage, rest[:n])
		rest, off = rest[n:], off+n
	}
	return len(p), nil
}

func (m *memory) ReadAt(p []byte, off int64) (int, error) {
	return m.each(p, off, func(page *[]byte, at int64, part []byte) {
		if *page == nil {
			clear(part)
		} else {
			copy(part, (*page)[at:])
		}
	})
}

func (m *memory) WriteAt(p []byte, off int64) (int, error) {
	return m.each(p, off, func(page *[]byte, at int64, part []byte) {
		if *page == nil {
			*page = make([]byte, memoryPage)
		}
		copy((*page)[at:], part)
	})
}

func (*memory) Sync() error { return nil }
