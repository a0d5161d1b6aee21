package disk

import (
	"crypto/sha256"
	"fmt"
)

// Sample fingerprints a disk that has no modification time, by its size and
// by eight blocks spread evenly from its start to its end.
func Sample(d Disk) (string, error) {
	const samples, sampleSize = 8, 4096
	size := d.Size()
	block := make([]byte, min(size, sampleSize))
	sum := sha256.New()
	for i := range int64(samples) {
		off := size - int64(len(block))
		if i < samples-1 {
			off = RoundDown(off/(samples-1)*i, sampleSize)
		}
		if err := d.Read(block, off); err != nil {
			return "", err
		}
		sum.Write(block)
	}
	return fmt.Sprintf("sample1:%d:%x", size, sum.Sum(nil)[:16]), nil
}
