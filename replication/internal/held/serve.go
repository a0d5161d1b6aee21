package held

import (
	"encoding/binary"
	"errors"
	"sync/atomic"
	"time"

	core "github.com/cardd/cardd/internal/core/journal"
	"github.com/cardd/cardd/internal/core/logstore"
	"github.com/cardd/cardd/internal/leaf/pagebuf"
	"github.com/cardd/cardd/internal/leaf/stall"
	"github.com/cardd/cardd/replication/internal/shelf"
)

// restoredIdle is how soon List offers a log from before a restart, which nobody writes.
const restoredIdle = 8 * time.Second

var errStorage error = shelf.ErrStorage

// Serve executes a request, and appends the answer to reply.
func (j *Journals) Serve(request, reply []byte) []byte {
	var result []byte
	r, err := shelf.Decode(request)
	if store := j.store.Load(); err == nil && store == nil {
		err = errStorage
	} else if err == nil {
		result, err = j.execute(store, r)
	}
	switch {
	// A lookup's result has room for the status, since it may be large.
	case err == nil && r.Op == shelf.Lookup && reply == nil:
		return result
	case err == nil && r.Op == shelf.Lookup:
		return append(reply, result...)
	case err == nil:
		return append(append(reply, 0), result...)
	case errors.Is(err, logstore.ErrFull):
		err = shelf.ErrNoRoom
	case errors.Is(err, logstore.ErrUnfit):
		err = shelf.ErrUnfit
	}
	return append(reply, byte(shelf.RefusalOf(err)))
}

func (j *Journals) execute(store *logstore.Store, r shelf.Request) ([]byte, error) {
	switch r.Op {
	case shelf.Ping:
		return nil, j.takes(store, true)
	case shelf.Append, shelf.Log, shelf.Import:
		return j.add(store, r)
	case shelf.Sync:
		return j.within("a sync of", syncTime, func() ([]byte, error) { return nil, store.SyncLog(r.ID) })
	case shelf.Seal, shelf.Survey:
		return j.seal(store, r)
	case shelf.Fetch:
		return j.within("a read of", callTime, func() ([]byte, error) { return store.Fetch(nil, r.ID, r.A, shelf.FetchBytes) })
	case shelf.Lookup:
		q, err := parseQuery(r.Data)
		if err != nil {
			return nil, err
		}
		result, err := j.call("a read of", callTime, func() ([]byte, error) { return store.Lookup([]byte{0}, r.ID, q) })
		if errors.Is(err, stall.ErrStalled) {
			j.fail(err)
			return nil, shelf.ErrSlow // which is no reason to doubt the copy
		}
		return result, j.judge(err)
	case shelf.Doubt:
		err := store.Doubt(r.ID)
		if err == nil {
			j.load(store, logstore.Held{ID: r.ID})
		}
		return nil, err
	case shelf.Delete:
		j.mu.Lock()
		delete(j.written, r.ID)
		j.mu.Unlock()
		return j.within("a write to", callTime, func() ([]byte, error) { return nil, store.Delete(r.ID) })
	case shelf.List:
		return j.list(store, time.Duration(r.A)*time.Second), nil
	}
	return nil, shelf.ErrMalformed
}

// takes says why the node takes no batch, or with begins no new log.
func (j *Journals) takes(store *logstore.Store, begins bool) error {
	switch {
	case j.Fault() != nil:
		return errStorage
	case begins && j.leaving.Load():
		return shelf.ErrLeaving
	case begins && !store.HasRoom():
		return logstore.ErrFull
	}
	return nil
}

func (j *Journals) add(store *logstore.Store, r shelf.Request) ([]byte, error) {
	if err := j.takes(store, r.A == 1 || r.Op == shelf.Import); err != nil {
		return nil, err
	}
	now := time.Now()
	j.mu.Lock()
	j.written[r.ID] = now
	j.mu.Unlock()
	// The request is only lent, and a write that hangs outlasts this call.
	data := pagebuf.Get(logstore.Headroom + len(r.Data))
	copy(data.Bytes[logstore.Headroom:], r.Data)
	a := logstore.Addition{
		ID: r.ID, Number: r.A, Flushed: r.B, Batch: data.Bytes[logstore.Headroom:], Framed: data.Bytes,
		Indexed: r.Op != shelf.Append, Cluster: j.config.Cluster(), Time: now.UnixNano(),
	}
	var written atomic.Pointer[[]byte]
	result, err := j.call("a write to", callTime, func() ([]byte, error) {
		defer data.Release()
		result, err := j.write(store, r, a)
		if err != nil || r.Shard&shelf.AskShare == 0 {
			return result[:min(1, len(result))], err
		}
		if r.Shard&shelf.AskSync != 0 {
			written.Store(new(result))
			return append(result, 1), store.SyncLog(r.ID)
		}
		return result, nil
	})
	// A sync that is only slow is left to the flush, which has more patience.
	if unsynced := written.Load(); unsynced != nil && errors.Is(err, stall.ErrStalled) {
		return *unsynced, nil
	}
	return result, j.judge(err)
}

func (j *Journals) write(store *logstore.Store, r shelf.Request, a logstore.Addition) ([]byte, error) {
	defer j.syncBehind(store)
	bound := int64(maxUnsynced)
	if r.Op == shelf.Append || r.Shard&shelf.AtRisk != 0 {
		bound = maxAtRisk
	}
	if store.Unsynced() > bound {
		if err := store.SyncBeyond(bound); err != nil {
			return nil, err
		}
	}
	if r.Op == shelf.Import {
		return nil, importAll(store, a)
	}
	share, err := store.Append(a)
	if errors.Is(err, logstore.ErrFull) { // two syncs free what has been dropped
		if err = errors.Join(store.Sync(), store.Sync()); err == nil {
			share, err = store.Append(a)
		}
	}
	return appendFields([]byte{byte(bit(j.leaving.Load()))}, uint64(share)), err
}

func importAll(store *logstore.Store, a logstore.Addition) (err error) {
	a.Framed = nil
	for rest := a.Batch; len(rest) > 0 && err == nil; a.Number++ {
		if a.Batch, rest, err = logstore.CutBatch(rest); err == nil {
			err = store.Import(a)
		}
	}
	return err
}

func (j *Journals) seal(store *logstore.Store, r shelf.Request) ([]byte, error) {
	if err := store.Seal(r.ID, r.A, r.B); err != nil {
		return nil, err
	}
	// A copy that cannot be synced can still be read, and its summary says so.
	if r.Op == shelf.Survey {
		_, _ = j.call("a sync of", callTime, func() ([]byte, error) { return nil, store.SyncLog(r.ID) })
	}
	summary, err := store.Summary(r.ID, time.Now().UnixNano())
	switch {
	case err != nil:
		return nil, err
	case r.Op == shelf.Survey:
		return encodeSummary(summary), nil
	case summary.Condition != core.Whole:
		return nil, core.ErrMissing
	}
	return binary.BigEndian.AppendUint64(nil, summary.Last), nil
}

// list leaves out the logs of other clusters, whose catalogs this one cannot ask.
func (j *Journals) list(store *logstore.Store, idle time.Duration) (ids []byte) {
	j.mu.Lock()
	defer j.mu.Unlock()
	written := map[uint64]time.Time{}
	for _, l := range store.Logs() {
		at, fresh := j.written[l.ID]
		if fresh {
			written[l.ID] = at
		}
		if (l.Cluster == 0 || l.Cluster == j.config.Cluster()) && (fresh && time.Since(at) >= idle || !fresh && time.Since(j.began) >= min(idle, restoredIdle)) {
			ids = binary.BigEndian.AppendUint64(ids, l.ID)
		}
	}
	for id, at := range j.written {
		if time.Since(at) < syncTime { // its first batch may be on its way
			written[id] = at
		}
	}
	j.written = written
	return ids
}
