package disk

import "github.com/cardd/cardd/internal/leaf/pagebuf"

// The limits of a Buffer.
const (
	BufferAlign = pagebuf.Align
	MaxBuffer   = pagebuf.Max
)

// Buffer is pooled memory fit for direct I/O.
type Buffer = pagebuf.Buffer

// GetBuffer returns size bytes, at most MaxBuffer, of undefined content.
func GetBuffer(size int) *Buffer { return pagebuf.Get(size) }

func address(p []byte) int64 { return pagebuf.Address(p) }

// WriteZeros zeroes a range with plain writes.
func WriteZeros(write func(p []byte, off int64) error, off, length int64) error {
	if length == 0 {
		return nil
	}
	zeros := GetBuffer(int(min(length, bounceSize)))
	defer zeros.Release()
	clear(zeros.Bytes)
	for end := off + length; off < end; {
		n := min(end, RoundDown(off+bounceSize, bounceSize)) - off
		if err := write(zeros.Bytes[:n], off); err != nil {
			return err
		}
		off += n
	}
	return nil
}
