package qcow2

import (
	"bytes"
	"container/list"
	"io"
	"sync"

	"github.com/klauspost/compress/flate"
	"github.com/klauspost/compress/zstd"

	"github.com/cardd/cardd/backend/internal/disk"
	"github.com/cardd/cardd/internal/leaf/pagebuf"
)

const (
	// maxInflated bounds the decompressed clusters that all images keep.
	maxInflated = 32 << 20
	// maxInflateRun bounds the guest bytes of clusters that share one read.
	maxInflateRun = 1 << 20
	// maxZstdWindow is four times the largest cluster.
	maxZstdWindow = 8 << 20
)

// An entry names the same content for as long as its image is open, because
// no compressed cluster is ever written.
type inflatedKey struct {
	image uint64
	entry entry
}

// inflated is a decompressed cluster, or until ready is closed, its promise.
type inflated struct {
	key   inflatedKey
	ready chan struct{}
	data  []byte
	err   error
	place *list.Element
}

type inflatedCache struct {
	mu       sync.Mutex
	clusters map[inflatedKey]*inflated
	recent   list.List
	bytes    int
}

var inflatedClusters = inflatedCache{clusters: map[inflatedKey]*inflated{}}

// get finds a cluster. If it is new, the caller must publish it.
func (c *inflatedCache) get(key inflatedKey) (cluster *inflated, isNew bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	cluster, found := c.clusters[key]
	if !found {
		cluster = &inflated{key: key, ready: make(chan struct{})}
		c.clusters[key] = cluster
	} else if cluster.place != nil {
		c.recent.MoveToFront(cluster.place)
	}
	return cluster, !found
}

func (c *inflatedCache) publish(cluster *inflated) {
	defer close(cluster.ready)
	c.mu.Lock()
	defer c.mu.Unlock()
	if cluster.err != nil {
		delete(c.clusters, cluster.key)
		return
	}
	cluster.place = c.recent.PushFront(cluster)
	for c.bytes += len(cluster.data); c.bytes > maxInflated; {
		oldest := c.recent.Remove(c.recent.Back()).(*inflated)
		delete(c.clusters, oldest.key)
		c.bytes -= len(oldest.data)
	}
}

func (q *Image) readCompressed(r run) error {
	clusters := make([]*inflated, len(r.entries))
	var missing []*inflated
	for i, e := range r.entries {
		cluster, isNew := inflatedClusters.get(inflatedKey{q.id, e})
		if clusters[i] = cluster; isNew {
			missing = append(missing, cluster)
		} else {
			q.inflate(missing)
			missing = nil
		}
	}
	q.inflate(missing)
	p, skip := r.p, r.off&(q.clusterSize-1)
	for _, cluster := range clusters {
		if <-cluster.ready; cluster.err != nil {
			return cluster.err
		}
		p, skip = p[copy(p, cluster.data[skip:]):], 0
	}
	return nil
}

// inflate reads neighbouring compressed clusters at once, and publishes them.
func (q *Image) inflate(clusters []*inflated) {
	if len(clusters) == 0 {
		return
	}
	first, last := clusters[0].key.entry.extent(q.clusterBits)
	for _, cluster := range clusters {
		_, end := cluster.key.entry.extent(q.clusterBits)
		last = max(last, end)
	}
	first = disk.RoundDown(first, sectorSize)
	// An extent has two clusters at most, so this is within pagebuf.Max.
	buffer := pagebuf.Get(int(last - first))
	defer buffer.Release()
	err := readPadded(q.file, buffer.Bytes, first)
	for _, cluster := range clusters {
		if cluster.err = err; err == nil {
			start, end := cluster.key.entry.extent(q.clusterBits)
			cluster.data = make([]byte, q.clusterSize)
			if err := decompress(cluster.data, buffer.Bytes[start-first:end-first], q.zstd); err != nil {
				cluster.err = corrupt("the cluster at %#x does not decompress: %v", start, err)
			}
		}
		inflatedClusters.publish(cluster)
	}
}

var flateReaders, zstdReaders sync.Pool

// decompress fills out. It streams, because other bytes follow the data in in.
func decompress(out, in []byte, isZstd bool) (err error) {
	source := bytes.NewReader(in)
	if isZstd {
		decoder, ok := zstdReaders.Get().(*zstd.Decoder)
		if !ok {
			// With a concurrency of one it has no goroutine, and needs no Close.
			decoder, err = zstd.NewReader(nil, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxMemory(maxZstdWindow))
			if err != nil {
				return err
			}
		}
		defer zstdReaders.Put(decoder)
		if err = decoder.Reset(source); err == nil {
			_, err = io.ReadFull(decoder, out)
		}
		return err
	}
	decoder, ok := flateReaders.Get().(io.Reader)
	if !ok {
		decoder = flate.NewReader(source)
	}
	defer flateReaders.Put(decoder)
	if err = decoder.(flate.Resetter).Reset(source, nil); err == nil {
		_, err = io.ReadFull(decoder, out)
	}
	return err
}
