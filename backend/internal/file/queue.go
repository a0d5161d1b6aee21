package file

import (
	"sync"
	"unsafe"

	"golang.org/x/sys/unix"
)

// A read that waits in the kernel takes a thread, and waking threads costs more
// than a fast disk does. So reads that come while another waits are asynchronous,
// and one goroutine collects their results.

const (
	queueDepth = 128
	// maxQueues bounds the files that have such reads at once. Others use threads.
	maxQueues = 32
)

var queueContexts = contextPool{depth: queueDepth, limit: maxQueues}

// readQueue has a context and a collector only while it has reads.
type readQueue struct {
	mu      sync.Mutex
	context aioContext
	// users counts the reads and the collector, and submitted the results that are due.
	users, submitted int
	collecting       bool
	reads            map[uint64]*queuedRead
}

type queuedRead struct {
	request aioRequest
	p       []byte // keeps the memory, and off the stack
	result  chan int64
}

// read is unix.Pread, unless it reports that it could not queue the read.
func (q *readQueue) read(fd int, p []byte, off int64) (n int, queued bool, err error) {
	r := &queuedRead{p: p, result: make(chan int64, 1)}
	r.request = aioRequest{
		tag: uint64(uintptr(unsafe.Pointer(r))), opcode: aioRead, fd: uint32(fd),
		buffer: uint64(uintptr(unsafe.Pointer(&p[0]))), length: uint64(len(p)), offset: off,
	}
	context, ok := q.enter(r)
	if !ok {
		return 0, false, nil
	}
	defer q.leave(r)
	if context.submit(&r.request) != nil {
		return 0, false, nil
	}
	q.mu.Lock()
	if q.submitted++; q.submitted > 0 && !q.collecting {
		q.collecting = true
		q.users++
		go q.collect(context)
	}
	q.mu.Unlock()
	result := <-r.result
	if result < 0 {
		return 0, true, unix.Errno(-result)
	}
	return int(result), true, nil
}

func (q *readQueue) enter(r *queuedRead) (_ aioContext, ok bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.users >= queueDepth {
		return 0, false
	}
	if q.users == 0 {
		var err error
		if q.context, err = queueContexts.take(); err != nil {
			return 0, false
		}
	}
	if q.reads == nil {
		q.reads = map[uint64]*queuedRead{}
	}
	q.users++
	q.reads[r.request.tag] = r
	return q.context, true
}

func (q *readQueue) leave(r *queuedRead) {
	q.mu.Lock()
	defer q.mu.Unlock()
	delete(q.reads, r.request.tag)
	q.release()
}

// release needs q.mu.
func (q *readQueue) release() {
	if q.users--; q.users == 0 {
		queueContexts.put(q.context)
	}
}

// collect may get a result before its read is counted as submitted.
func (q *readQueue) collect(context aioContext) {
	events := make([]aioEvent, queueDepth/4)
	for more := true; more; {
		done := events[:context.await(events)]
		q.mu.Lock()
		for _, event := range done {
			q.reads[event.tag].result <- event.result
		}
		q.submitted -= len(done)
		if more = q.submitted > 0; !more {
			q.collecting = false
			q.release()
		}
		q.mu.Unlock()
	}
}
