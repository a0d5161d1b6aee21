// Package buffer keeps named values on volunteers for other applications. The
// catalog says where each is, so any node can serve any of them.
package buffer

import (
	"context"
	"errors"
	"fmt"
	"io"
	"regexp"
	"strings"
	"time"

	"golang.org/x/time/rate"

	"github.com/cardd/cardd/internal/leaf/placement"
	"github.com/cardd/cardd/replication/internal/records"
	"github.com/cardd/cardd/replication/internal/roster"
	"github.com/cardd/cardd/replication/internal/shelf"
	"github.com/cardd/cardd/replication/internal/stripe"
)

const (
	recordPrefix = "buffer/"
	// segmentSize is the data in each of a buffer's stripes but the last.
	segmentSize = 1 << 20
	// MaxLimit is the largest limit on a buffer's size.
	MaxLimit   = 1 << 30
	maxBuffers = 4096
	// maxTransfers bounds the buffers in this node's memory at a time.
	maxTransfers = 2
	// attempts is how often a call tries when hosts or the record change under it.
	attempts = 3
)

var keyPattern = regexp.MustCompile(`^[A-Za-z0-9_][A-Za-z0-9_.:@+=-]{0,199}$`)

// record describes a buffer. Its stripes are numbered from ID, and have the same hosts.
type record struct {
	Size  int64           `json:"size"`
	Level placement.Level `json:"level"`
	ID    uint64          `json:"id"`
	Key   []byte          `json:"key"`
	K     int             `json:"k"`
	Hosts []host          `json:"hosts"`
}

// host is a deposit, since a volunteer that restarts has lost its shards.
type host struct {
	Name    string `json:"name"`
	Deposit uint64 `json:"deposit"`
}

func (r *record) segments() int { return int((r.Size + segmentSize - 1) / segmentSize) }

// segment turns the stripe from layout into the buffer's nth.
func (r *record) segment(s stripe.Stripe, n int) stripe.Stripe {
	size := int(min(segmentSize, r.Size-int64(n)*segmentSize))
	s.ID, s.Cell = r.ID+uint64(n), (size+r.K-1)/r.K
	return s
}

// Config sets up Buffers.
type Config struct {
	Store        records.Store
	Volunteers   *roster.Roster
	Order        placement.Order
	Limit, Quota int64
	// Bandwidth paces repair, unless it is nil.
	Bandwidth *rate.Limiter
}

// Buffers is one node's access to the cluster's buffers.
type Buffers struct {
	Config
	transfers chan struct{}
}

// New returns access to the buffers in a store.
func New(c Config) *Buffers { return &Buffers{c, make(chan struct{}, maxTransfers)} }

// begin vets a key and waits for a turn.
func (b *Buffers) begin(ctx context.Context, key string) (end func(), err error) {
	if !keyPattern.MatchString(key) {
		return nil, fmt.Errorf("%w: a buffer's key is 1 to 200 letters, digits and _ . : @ + = -, and starts with a letter, a digit or _", records.ErrInvalid)
	}
	select {
	case b.transfers <- struct{}{}:
		return func() { <-b.transfers }, nil
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// layout finds the volunteers of a buffer.
func (b *Buffers) layout(r *record) (stripe.Stripe, error) {
	key, err := records.Cipher(r.Key)
	if err != nil || r.K < 1 || r.K > len(r.Hosts) || len(r.Hosts) > shelf.MaxShards ||
		r.Size < 0 || r.Size > MaxLimit || r.Level < 0 || r.Level >= placement.Levels {
		return stripe.Stripe{}, errors.New("the buffer's record in the catalog is damaged")
	}
	s := stripe.Stripe{ID: r.ID, Cipher: key, Lasting: true, K: r.K, Rows: 1, Hosts: make([]*roster.Volunteer, len(r.Hosts))}
	for i, h := range r.Hosts {
		if v := b.Volunteers.Find(h.Name); v != nil && v.Deposit == h.Deposit {
			s.Hosts[i] = v
		}
	}
	return s, nil
}

func (b *Buffers) request(size int64, level placement.Level) placement.Request {
	// Counting in pages covers what the hosts round a shard up to.
	units := shelf.Footprint(int(size))/shelf.Footprint(1) + (size/segmentSize+1)*placement.MaxData
	return placement.Request{Level: level, Order: b.Order, Now: time.Now(), Units: int(units), Bytes: units * shelf.Footprint(1)}
}

// Put stores a buffer in place of any other under its key. It refuses rather
// than fall short of the level.
func (b *Buffers) Put(ctx context.Context, key string, level placement.Level, body io.Reader) error {
	end, err := b.begin(ctx, key)
	if err != nil {
		return err
	}
	defer end()
	data, err := io.ReadAll(io.LimitReader(body, b.Limit+1))
	if err != nil {
		return fmt.Errorf("reading the buffer: %w", err)
	}
	size := int64(len(data))
	if size > b.Limit {
		return fmt.Errorf("%w: a buffer may have %d bytes; see bank.buffer_limit", records.ErrTooLarge, b.Limit)
	}
	if err := b.checkQuota(key, size); err != nil {
		return err
	}
	r, err := b.store(ctx, data, level, true)
	if err != nil {
		return err
	}
	var replaced *record
	err = records.Update(ctx, b.Store, recordPrefix+key, func(old *record) (*record, error) {
		if old == nil || old.ID != r.ID {
			replaced = old
		}
		return r, b.checkQuota(key, size)
	})
	switch {
	case err == nil:
		b.free(replaced)
	case errors.Is(err, records.ErrOverQuota):
		b.free(r)
	} // after other errors the record may yet be there, so the shards are left to the sweep
	return err
}

// each calls visit for every buffer, until it returns an error.
func (b *Buffers) each(visit func(key string, r *record) error) error {
	for _, key := range b.Store.Keys(recordPrefix) {
		r, err := records.Get[record](b.Store, key)
		if r != nil {
			err = visit(strings.TrimPrefix(key, recordPrefix), r)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (b *Buffers) checkQuota(key string, size int64) error {
	count := 1
	err := b.each(func(other string, r *record) error {
		if other != key {
			count++
			size += r.Size
		}
		return nil
	})
	switch {
	case size > b.Quota:
		return fmt.Errorf("%w: all buffers together may have %d bytes; delete some, or raise bank.buffer_quota", records.ErrOverQuota, b.Quota)
	case count > maxBuffers:
		return fmt.Errorf("%w: there may be %d buffers; delete some", records.ErrOverQuota, maxBuffers)
	}
	return err
}

// store puts data on volunteers and returns a record for it.
func (b *Buffers) store(ctx context.Context, data []byte, level placement.Level, mustMeet bool) (r *record, err error) {
	for range attempts {
		volunteers, hosts := b.Volunteers.Hosts(true)
		code := placement.Plan(hosts, b.request(int64(len(data)), level))
		if code.K == 0 || mustMeet && !code.Met {
			return nil, fmt.Errorf("%w: the %d volunteers present cannot hold this buffer at reliability %s; add volunteers, or ask for less",
				records.ErrUnavailable, len(hosts), level)
		}
		r = &record{Size: int64(len(data)), Level: level, ID: records.NewID(), Key: records.NewKey(), K: code.K}
		for _, i := range code.Hosts {
			r.Hosts = append(r.Hosts, host{volunteers[i].Name, volunteers[i].Deposit})
		}
		if err = b.write(ctx, r, data); err == nil {
			return r, nil
		}
		b.free(r)
	}
	return nil, fmt.Errorf("%w: %w", records.ErrUnavailable, err)
}

func (b *Buffers) write(ctx context.Context, r *record, data []byte) error {
	layout, err := b.layout(r)
	if err != nil {
		return err
	}
	refused := errors.New("a volunteer did not take its shard")
	if layout.Gaps() != 0 {
		return refused
	}
	padded := make([]byte, min(len(data), segmentSize)+r.K)
	for n := range r.segments() {
		s := r.segment(layout, n)
		part := data[n*segmentSize : min(len(data), (n+1)*segmentSize)]
		clear(padded[copy(padded, part):])
		failed, err := s.Write(ctx, padded[:s.K*s.Cell])
		if err != nil {
			return err
		}
		if failed != 0 {
			return refused
		}
	}
	return nil
}

// free tells the hosts of r, which may be nil, to drop it.
func (b *Buffers) free(r *record) {
	if r == nil {
		return
	}
	if s, err := b.layout(r); err == nil {
		for _, v := range s.Hosts {
			s.Free(v, r.segments())
		}
	}
}

// Get returns a buffer.
func (b *Buffers) Get(ctx context.Context, key string) ([]byte, error) {
	end, err := b.begin(ctx, key)
	if err != nil {
		return nil, err
	}
	defer end()
	var failure error
	for range attempts {
		if err := b.Store.Sync(ctx); err != nil {
			return nil, fmt.Errorf("%w: %w", records.ErrUnavailable, err)
		}
		r, err := records.Get[record](b.Store, recordPrefix+key)
		if err != nil {
			return nil, err
		}
		if r == nil {
			return nil, fmt.Errorf("buffer %q: %w", key, records.ErrNotFound)
		}
		data, err := b.read(ctx, r)
		if err == nil {
			return data, nil
		}
		failure = err
	}
	return nil, fmt.Errorf("%w: buffer %q cannot be read, and is lost unless they return: %w", records.ErrUnavailable, key, failure)
}

func (b *Buffers) read(ctx context.Context, r *record) ([]byte, error) {
	layout, err := b.layout(r)
	if err != nil {
		return nil, err
	}
	// Each segment's padding is overwritten by the next.
	data := make([]byte, r.Size+int64(r.K))
	for n := range r.segments() {
		if err := r.segment(layout, n).ReadAll(ctx, data[n*segmentSize:]); err != nil {
			return nil, err
		}
	}
	return data[:r.Size], nil
}

// Delete removes a buffer.
func (b *Buffers) Delete(ctx context.Context, key string) error {
	end, err := b.begin(ctx, key)
	if err != nil {
		return err
	}
	defer end()
	var deleted *record
	err = records.Update(ctx, b.Store, recordPrefix+key, func(r *record) (*record, error) {
		if deleted = r; r == nil {
			return nil, fmt.Errorf("buffer %q: %w", key, records.ErrNotFound)
		}
		return nil, nil
	})
	if err == nil {
		b.free(deleted)
	}
	return err
}
