package banktest

import "github.com/cardd/cardd/internal/testkit/memdisk"

// Drive is the medium of a node's journal. Its Crash is a power loss.
type Drive struct{ *memdisk.Disk }

// ReadAt implements io.ReaderAt.
func (d Drive) ReadAt(p []byte, off int64) (int, error) { return len(p), d.Read(p, off) }

// WriteAt implements io.WriterAt.
func (d Drive) WriteAt(p []byte, off int64) (int, error) { return len(p), d.Write(p, off) }

// Sync flushes.
func (d Drive) Sync() error { return d.Flush() }
