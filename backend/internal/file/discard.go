package file

import (
	"unsafe"

	"golang.org/x/sys/unix"
)

// Discard gives the whole blocks of a range back to the storage, if that has a
// way. What they read as afterwards is undefined.
func (f *File) Discard(off, length int64) error {
	if err := f.begin(off, length, true); err != nil {
		return err
	}
	defer f.use.RUnlock()
	return f.fail("discard", f.aligner.Discard(off, length, f.discardAligned))
}

// discardAligned never zeroes a device: one that promises no zeros after UNMAP would allocate the range for that.
func (f *File) discardAligned(off, length int64) error {
	if !f.device {
		return f.ZeroAligned(off, length)
	}
	return retry(func() error {
		_, err := ioctlDevice(f.fd).ioctl(unix.BLKDISCARD, unsafe.Pointer(&[2]int64{off, length}))
		return err
	})
}
