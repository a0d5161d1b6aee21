package stripe

import (
	"context"
	"errors"
	"math/bits"
	"time"

	"github.com/cardd/cardd/internal/leaf/pagebuf"
	"github.com/cardd/cardd/replication/internal/link"
	"github.com/cardd/cardd/replication/internal/shelf"
)

// A reply is late after hedgeTime, plus the time its bytes take at 100 MB/s.
const (
	hedgeTime    = 2 * time.Millisecond
	hedgePerByte = 10 * time.Nanosecond
)

var errTooFew = errors.New("too few of its volunteers answer")

// Outcome says how a read went.
type Outcome struct {
	Rebuilt bool
	// Missing has the shards whose hosts said that they no longer have them.
	Missing Set
}

// reading is one Read in progress.
type reading struct {
	Stripe
	row, rows int
	done      chan link.Reply
	// Of the shards asked for, awaited have yet to come, and late are overdue.
	asked, awaited, late, have Set
	cells                      [shelf.MaxShards]*pagebuf.Buffer
	scratch                    [12]byte
}

// Read fills p with whole cells of a shard, from row on. It asks only that
// shard's host, until that is late, suspect or wrong; then it also asks for the
// same rows of K others, and takes whichever gives the answer first.
func (s Stripe) Read(ctx context.Context, shard, row int, p []byte) (outcome Outcome, err error) {
	r := &reading{Stripe: s, row: row, rows: len(p) / s.Cell, done: make(chan link.Reply, len(s.Hosts))}
	defer r.release()
	limit := cacheReadTime
	if s.Lasting {
		limit = lastingTime
	}
	patience := hedgeTime + time.Duration(len(p))*hedgePerByte
	hedge := time.NewTimer(patience)
	defer hedge.Stop()
	if v := s.Hosts[shard]; v.Readable() && !v.Suspect() {
		r.ask(shard)
	}
	for waited := time.Duration(0); bits.OnesCount16(uint16(r.have)) < s.K; {
		if !(r.awaited &^ r.late).Has(shard) {
			r.widen(shard)
		}
		if r.awaited == 0 || waited > limit {
			return outcome, errTooFew
		}
		select {
		case reply := <-r.done:
			if r.receive(reply, shard, p, &outcome) && reply.Tag == shard {
				return outcome, nil
			}
		case <-hedge.C:
			s.markLate(r.awaited)
			r.late |= r.awaited
			waited += patience
			patience += patience / 2
			hedge.Reset(patience)
		case <-ctx.Done():
			return outcome, ctx.Err()
		}
	}
	outcome.Rebuilt = true
	return outcome, r.rebuild(shard, p)
}

func (r *reading) ask(shard int) {
	stored := uint64(r.Cell + Overhead)
	b := link.NewRequest(shelf.HeaderSize)
	b.Bytes = shelf.Request{
		Op: shelf.Get, Lasting: r.Lasting, Shard: shard, ID: r.ID,
		A: uint64(r.row) * stored, B: uint64(r.rows) * stored,
	}.Encode(b.Bytes)
	r.asked |= 1 << shard
	r.awaited |= 1 << shard
	r.Hosts[shard].Go(b, shard, r.done)
}

// widen asks more hosts until K answers are in hand or expected. Suspects come
// last, and are not counted on.
func (r *reading) widen(wanted int) {
	for _, suspects := range [...]bool{false, true} {
		for n := range r.Hosts {
			if bits.OnesCount16(uint16(r.have|r.awaited&^r.late)) >= r.K {
				return
			}
			i := (wanted + n) % len(r.Hosts)
			v := r.Hosts[i]
			if r.asked.Has(i) || !v.Readable() || !suspects && v.Suspect() || !r.Lasting && v.Stalled() {
				continue
			}
			r.ask(i)
			if suspects {
				r.late |= 1 << i
			}
		}
	}
}

// receive checks and decrypts a reply: into p if it is the wanted shard.
func (r *reading) receive(reply link.Reply, wanted int, p []byte, outcome *Outcome) bool {
	defer reply.Buffer.Release()
	shard := reply.Tag
	r.awaited &^= 1 << shard
	encrypted, err := shelf.Result(reply.Body())
	if err != nil {
		if reply.Err == nil {
			outcome.Missing |= 1 << shard
		}
		return false
	}
	if shard != wanted {
		r.cells[shard] = pagebuf.Empty(len(p))
		p = r.cells[shard].Bytes[:len(p)]
	}
	size := r.Cell + Overhead
	genuine := len(encrypted) == r.rows*size
	for n := 0; genuine && n < r.rows; n++ {
		_, err := r.Cipher.Open(p[n*r.Cell:][:0], r.nonce(&r.scratch, shard, r.row+n), encrypted[n*size:][:size], nil)
		genuine = err == nil
	}
	if !genuine {
		r.Hosts[shard].Accuse()
		return false
	}
	r.have |= 1 << shard
	return true
}

func (r *reading) rebuild(wanted int, p []byte) error {
	c, err := coder(r.K, len(r.Hosts))
	if err != nil {
		return err
	}
	shards := make([][]byte, len(r.Hosts))
	for i := range shards {
		if r.have.Has(i) {
			shards[i] = r.cells[i].Bytes[:len(p)]
		}
	}
	shards[wanted] = p[:0]
	if wanted < r.K {
		required := make([]bool, r.K)
		required[wanted] = true
		err = c.ReconstructSome(shards, required)
	} else {
		err = c.Reconstruct(shards)
	}
	copy(p, shards[wanted])
	return err
}

func (r *reading) release() {
	for _, b := range r.cells {
		b.Release()
	}
}
