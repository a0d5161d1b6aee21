package node

import (
	"os"
	"runtime/debug"
	"runtime/metrics"
)

// heapTarget is what the Go runtime may use beside the cache, unless what is
// live needs more, as with very many volumes.
const heapTarget = 56 << 20

// paceHeap keeps the collector's headroom from doubling the I/O buffers, and
// lets a small heap go long between collections.
func paceHeap() {
	if os.Getenv("GOMEMLIMIT") != "" || os.Getenv("GOGC") != "" {
		return
	}
	samples := []metrics.Sample{{Name: "/gc/heap/live:bytes"}, {Name: "/memory/classes/heap/stacks:bytes"}}
	metrics.Read(samples)
	needed := int64(samples[0].Value.Uint64() + samples[1].Value.Uint64())
	debug.SetGCPercent(200)
	debug.SetMemoryLimit(max(heapTarget, needed+needed/8+16<<20))
}
