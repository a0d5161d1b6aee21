package disk

import "github.com/cardd/cardd/internal/leaf/pagebuf"

// WriteZeros zeroes a range with plain writes.
func WriteZeros(write func(p []byte, off int64) error, off, length int64) error {
	if length == 0 {
		return nil
	}
	zeros := pagebuf.Get(int(min(length, bounceSize)))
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
