// Package stripe spreads data over volunteers so that any K of them suffice.
//
// A shard is Rows cells. The first K shards are the data as it is, and the
// others Reed-Solomon parity. Each cell is then encrypted on its own, so one cell
// can be read with one request, and a wrong byte convicts the host that sent it:
//
//	cell:  | AES-GCM ciphertext | tag 16 |
//	nonce: | stripe ID 8 | shard 1 | row 3 |
package stripe

import (
	"context"
	"crypto/cipher"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/klauspost/reedsolomon"

	"github.com/cardd/cardd/internal/leaf/pagebuf"
	"github.com/cardd/cardd/internal/leaf/placement"
	"github.com/cardd/cardd/replication/internal/link"
	"github.com/cardd/cardd/replication/internal/roster"
	"github.com/cardd/cardd/replication/internal/shelf"
)

// Overhead is what encryption adds to a cell.
const Overhead = 16

// How long a volunteer may take over a request. For cache, the disk is the
// better choice soon.
const (
	cacheWriteTime = 200 * time.Millisecond
	cacheReadTime  = time.Second
	lastingTime    = 5 * time.Second
)

// Stripe says where some data is. Its methods never change it.
type Stripe struct {
	// ID must never be used for other data under the same Cipher.
	ID            uint64
	Cipher        cipher.AEAD
	Lasting       bool
	K, Rows, Cell int
	// Hosts has each shard's volunteer, or nil.
	Hosts []*roster.Volunteer
}

// Set is a set of shards.
type Set uint16

// Has reports whether the set includes a shard.
func (s Set) Has(shard int) bool { return s&(1<<shard) != 0 }

var coders sync.Map // by shape, of which placement allows about fifty

func coder(k, n int) (reedsolomon.Encoder, error) {
	if c, ok := coders.Load([2]int{k, n}); ok {
		return c.(reedsolomon.Encoder), nil
	}
	c, err := reedsolomon.New(k, n-k, reedsolomon.WithMaxGoroutines(1))
	if err == nil {
		coders.Store([2]int{k, n}, c)
	}
	return c, err
}

// ShardSize is the data in one shard.
func (s Stripe) ShardSize() int { return s.Rows * s.Cell }

// Footprint is the memory that one shard takes on its host.
func (s Stripe) Footprint() int64 { return shelf.Footprint(s.Rows * (s.Cell + Overhead)) }

func (s Stripe) nonce(dst *[12]byte, shard, row int) []byte {
	binary.BigEndian.PutUint64(dst[:], s.ID)
	binary.BigEndian.PutUint32(dst[8:], uint32(shard<<24|row))
	return dst[:]
}

// Write stores data, which is K shards long, and returns the shards that failed.
func (s Stripe) Write(ctx context.Context, data []byte) (failed Set, err error) {
	size := s.ShardSize()
	parity := pagebuf.Empty((len(s.Hosts) - s.K) * size)
	defer parity.Release()
	shards := make([][]byte, len(s.Hosts))
	for i := range shards {
		if i < s.K {
			shards[i] = data[i*size:][:size]
		} else {
			shards[i] = parity.Bytes[(i-s.K)*size : (i-s.K+1)*size]
		}
	}
	if len(shards) > s.K {
		c, err := coder(s.K, len(shards))
		if err == nil {
			err = c.Encode(shards)
		}
		if err != nil {
			return 0, err
		}
	}
	return s.put(ctx, shards), nil
}

// put sends the shards that are not nil. A cache shard whose host is slow to
// confirm counts as stored: a later read queues behind it.
func (s Stripe) put(ctx context.Context, shards [][]byte) (failed Set) {
	done := make(chan link.Reply, len(shards))
	var awaited Set
	var nonce [12]byte
	for i, shard := range shards {
		if shard == nil {
			continue
		}
		b := link.NewRequest(shelf.HeaderSize + s.Rows*(s.Cell+Overhead))
		b.Bytes = shelf.Request{Op: shelf.Put, Lasting: s.Lasting, Shard: i, ID: s.ID}.Encode(b.Bytes)
		for row := range s.Rows {
			b.Bytes = s.Cipher.Seal(b.Bytes, s.nonce(&nonce, i, row), shard[row*s.Cell:][:s.Cell], nil)
		}
		s.Hosts[i].Go(b, i, done)
		awaited |= 1 << i
	}
	limit := cacheWriteTime
	if s.Lasting {
		limit = lastingTime
	}
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	for awaited != 0 {
		select {
		case r := <-done:
			awaited &^= 1 << r.Tag
			if _, err := shelf.Result(r.Body()); err != nil {
				failed |= 1 << r.Tag
			}
			r.Buffer.Release()
		case <-ctx.Done():
			s.markLate(awaited)
			if s.Lasting {
				failed |= awaited
			}
			return failed
		}
	}
	return failed
}

func (s Stripe) markLate(shards Set) {
	for i, v := range s.Hosts {
		if shards.Has(i) {
			v.MarkLate()
		}
	}
}

// Free tells a host, which may be nil, to drop count stripes from this one on.
func (s Stripe) Free(v *roster.Volunteer, count int) {
	if v == nil || v.Closed() {
		return
	}
	b := link.NewRequest(shelf.HeaderSize)
	b.Bytes = shelf.Request{Op: shelf.Delete, Lasting: s.Lasting, ID: s.ID, A: uint64(count)}.Encode(b.Bytes)
	v.Go(b, 0, nil)
}

// Gaps returns the shards that are lost or must move.
func (s Stripe) Gaps() (gaps Set) {
	for i, v := range s.Hosts {
		if !v.Sound() {
			gaps |= 1 << i
		}
	}
	return gaps
}

// Leaving reports whether a host is waiting for its shard to be moved.
func (s Stripe) Leaving() bool {
	return slices.ContainsFunc(s.Hosts, func(v *roster.Volunteer) bool { return v.Readable() && !v.Sound() })
}

// Readable reports whether enough shards are left.
func (s Stripe) Readable() bool {
	left := 0
	for _, v := range s.Hosts {
		if v.Readable() {
			left++
		}
	}
	return left >= s.K
}

// Diagnose decides what the stripe needs. Unless that is recoding, spares has
// a new host, or nil, for each shard.
func (s Stripe) Diagnose(volunteers *roster.Roster, r placement.Request) (_ placement.Remedy, spares []*roster.Volunteer) {
	var kept []placement.Host
	var gaps []int
	for i, v := range s.Hosts {
		if v.Sound() {
			kept = append(kept, v.Host(s.Lasting))
		} else {
			gaps = append(gaps, i)
		}
	}
	candidates, hosts := volunteers.Hosts(s.Lasting)
	remedy := placement.Mend(hosts, r, s.K, kept, len(gaps))
	spares = make([]*roster.Volunteer, len(s.Hosts))
	for n, i := range remedy.Spares {
		spares[gaps[n]] = candidates[i]
	}
	return remedy, spares
}

// Copy gives each host in to that is not nil its shard, from the old host if
// that still has it, or else rebuilt.
func (s Stripe) Copy(ctx context.Context, to []*roster.Volunteer) error {
	shards := make([][]byte, len(to))
	for i, v := range to {
		if v == nil {
			continue
		}
		b := pagebuf.Empty(s.ShardSize())
		defer b.Release()
		shards[i] = b.Bytes[:s.ShardSize()]
		if _, err := s.Read(ctx, i, 0, shards[i]); err != nil {
			return err
		}
	}
	s.Hosts = to
	if s.put(ctx, shards) != 0 {
		return errors.New("a volunteer did not take its shard")
	}
	return nil
}

// ReadAll fills data, which is K shards long.
func (s Stripe) ReadAll(ctx context.Context, data []byte) error {
	for i := range s.K {
		if _, err := s.Read(ctx, i, 0, data[i*s.ShardSize():][:s.ShardSize()]); err != nil {
			return fmt.Errorf("shard %d: %w", i, err)
		}
	}
	return nil
}
