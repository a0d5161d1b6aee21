// Package nbd is a client of the Network Block Device protocol.
package nbd

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"go.uber.org/zap"
	"golang.org/x/sync/errgroup"

	"github.com/cardd/cardd/backend/internal/disk"
	"github.com/cardd/cardd/internal/leaf/pagebuf"
)

const (
	// maxZeroes keeps a server that must write the zeros within Limits.Reply.
	maxZeroes = 128 << 20
	maxStatus = 1 << 30
	// maxParallel bounds the requests of one split transfer or one replay.
	maxParallel = 16
)

var errRenegotiate = fmt.Errorf("%w: reading the size again", errLost)

// Client is an open export.
type Client struct {
	location string
	readOnly bool
	first    export // later connections must offer as much
	size     atomic.Int64
	aligner  *disk.Aligner
	link     link
	expected atomic.Pointer[expectation]

	// replaying is shared by requests, and held alone by a replay.
	replaying sync.RWMutex
	// trusted is the connection whose server is known to have all of unflushed.
	trusted   atomic.Pointer[conn]
	unflushed unflushed
	flushes   disk.FlushGroup
}

// Open connects to nbd://HOST:PORT[/EXPORT]. It tries once.
func Open(location string, readOnly bool, limits Limits, log *zap.Logger) (*Client, error) {
	address, name, err := parseLocation(location)
	if err != nil {
		return nil, err
	}
	c := &Client{location: location, readOnly: readOnly}
	first, err := dial(context.Background(), address, name, limits.Handshake)
	if errors.Is(err, disk.ErrUnavailable) {
		// By default qemu-nbd greets one client at a time, and ends with the first.
		err = fmt.Errorf("%w; start the server, and give qemu-nbd `--persistent --shared=0`", err)
	}
	if err != nil {
		return nil, c.fail("open", err)
	}
	c.first = first.export
	c.size.Store(first.size)
	c.aligner = disk.NewAligner(c, disk.Alignment{Block: first.minBlock, Memory: 1, Hole: first.minBlock})
	c.link = link{address: address, name: name, limits: limits, accept: c.vet, log: log.With(zap.String("backend", location))}
	c.link.start(first)
	if err := c.accept(first.export); err != nil {
		c.Close()
		return nil, c.fail("open", err)
	}
	return c, nil
}

func (c *Client) accept(e export) error {
	const promised = exportFlush | exportWriteZeroes
	switch {
	case e.size < c.Size():
		return fmt.Errorf("the export shrank from %d to %d bytes", c.Size(), e.size)
	case e.minBlock > c.first.minBlock:
		return fmt.Errorf("the export's block size rose from %d to %d bytes", c.first.minBlock, e.minBlock)
	case c.readOnly:
		return nil
	case e.flags&exportReadOnly != 0:
		return disk.ErrReadOnly
	case e.flags&promised != c.first.flags&promised, c.first.flags&^e.flags&exportMultiConn != 0:
		return errors.New("the export's support for flushing, zeroing or several connections changed")
	}
	return nil
}

func (c *Client) fail(op string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s %s: %w", op, c.location, err)
}

// use runs attempt on a connection whose server has every acknowledged write.
// Replays happen only here, so a client that is not called writes nothing.
func (c *Client) use(attempt func(*conn) error) error {
	return c.link.use(func(conn *conn) error {
		for {
			c.replaying.RLock()
			if c.trusted.Load() == conn {
				defer c.replaying.RUnlock()
				return attempt(conn)
			}
			c.replaying.RUnlock()
			if err := c.replay(conn); err != nil {
				return err
			}
		}
	})
}

func (c *Client) replay(conn *conn) error {
	c.replaying.Lock()
	defer c.replaying.Unlock()
	if err := conn.failure(); err != nil || c.trusted.Load() == conn {
		return err
	}
	var group errgroup.Group
	group.SetLimit(maxParallel)
	for _, piece := range c.unflushed.newest() {
		group.Go(func() error { return apply(conn, piece) })
	}
	if err := group.Wait(); err != nil {
		return fmt.Errorf("repeat unflushed writes: %w", err)
	}
	c.trusted.Store(conn)
	return nil
}

func apply(conn *conn, c change) error {
	if c.data == nil {
		return conn.do(&request{command: cmdWriteZeroes, off: c.off, length: c.length})
	}
	return transfer(conn, cmdWrite, c.data, c.off)
}

// transfer reads or writes p, in as many requests as the server needs.
func transfer(conn *conn, command uint16, p []byte, off int64) error {
	if int64(len(p)) <= conn.maxPayload {
		return conn.do(&request{command: command, off: off, length: int64(len(p)), data: p})
	}
	var group errgroup.Group
	group.SetLimit(maxParallel)
	for at := int64(0); at < int64(len(p)); at += conn.maxPayload {
		part := p[at:min(at+conn.maxPayload, int64(len(p)))]
		group.Go(func() error { return transfer(conn, command, part, off+at) })
	}
	return group.Wait()
}

// makeRoom keeps the record of unflushed changes within its bound.
func (c *Client) makeRoom() error {
	if _, bytes := c.unflushed.usage(); bytes >= maxUnflushed {
		return c.flushes.Do(c.flush)
	}
	return nil
}

// change applies one write or zeroing, and remembers it until it is flushed.
func (c *Client) change(ch change) error {
	if err := c.makeRoom(); err != nil {
		return err
	}
	err := c.use(func(conn *conn) error {
		err := apply(conn, ch)
		if err == nil && c.first.flags&exportFlush != 0 {
			c.unflushed.add(ch.off, ch.length, ch.data)
		}
		return err
	})
	if err == nil && c.first.flags&(exportFlush|exportMultiConn) == exportFlush {
		// The write may lie in a cache of this connection alone, where a successor would miss it.
		return c.flushes.Do(c.flush)
	}
	return err
}

// ReadAligned implements disk.Medium.
func (c *Client) ReadAligned(p []byte, off int64) error {
	return c.use(func(conn *conn) error { return transfer(conn, cmdRead, p, off) })
}

// WriteAligned implements disk.Medium.
func (c *Client) WriteAligned(p []byte, off int64) error {
	for len(p) > 0 {
		n := min(len(p), pagebuf.Max)
		if err := c.change(change{off: off, length: int64(n), data: p[:n]}); err != nil {
			return err
		}
		p, off = p[n:], off+int64(n)
	}
	return nil
}

// ZeroAligned implements disk.Medium. WRITE_ZEROES lets the server punch a
// hole; TRIM would not promise zeros.
func (c *Client) ZeroAligned(off, length int64) error {
	if c.first.flags&exportWriteZeroes == 0 {
		return errors.ErrUnsupported
	}
	for end := off + length; off < end; off += maxZeroes {
		if err := c.change(change{off: off, length: min(end-off, maxZeroes)}); err != nil {
			return err
		}
	}
	return nil
}

// Size is the length in bytes.
func (c *Client) Size() int64 { return c.size.Load() }

// connected runs a request once there is a connection. Waiting first keeps the
// waits of requests that overlap, and so take turns, from adding up.
func (c *Client) connected(op string, request func() error) error {
	err := c.link.use(func(*conn) error { return nil })
	if err == nil {
		err = request()
	}
	return c.fail(op, err)
}

// Read fills p.
func (c *Client) Read(p []byte, off int64) error {
	if err := disk.CheckRange(c.Size(), off, int64(len(p))); err != nil {
		return err
	}
	return c.connected("read", func() error { return c.aligner.Read(p, off) })
}

func (c *Client) checkWrite(off, length int64) error {
	if c.readOnly {
		return disk.ErrReadOnly
	}
	return disk.CheckRange(c.Size(), off, length)
}

// Write stores p.
func (c *Client) Write(p []byte, off int64) error {
	if err := c.checkWrite(off, int64(len(p))); err != nil {
		return err
	}
	return c.connected("write", func() error { return c.aligner.Write(p, off) })
}

// Trim zeroes the range.
func (c *Client) Trim(off, length int64) error {
	if err := c.checkWrite(off, length); err != nil {
		return err
	}
	return c.connected("trim", func() error { return c.aligner.Trim(off, length) })
}

// Flush makes earlier writes durable, if the server offers that; see Flaws.
// Either way it succeeds only on a live connection, which proves that no write
// of a failed one can still land.
func (c *Client) Flush() error {
	switch {
	case c.readOnly:
		return nil
	case c.first.flags&exportFlush == 0:
		return c.fail("flush", c.use(func(*conn) error { return nil }))
	}
	return c.fail("flush", c.flushes.Do(c.flush))
}

func (c *Client) flush() error {
	return c.use(func(conn *conn) error {
		count, _ := c.unflushed.usage()
		if err := conn.do(&request{command: cmdFlush}); err != nil {
			// The server may have dropped the data, and would not say so twice.
			c.trusted.Store(nil)
			return err
		}
		c.unflushed.forget(count)
		return nil
	})
}

// Mapped asks for block status, if the server offers it.
func (c *Client) Mapped(off, length int64) (run int64, mapped bool, err error) {
	if err := disk.CheckRange(c.Size(), off, length); err != nil {
		return 0, false, err
	}
	run, mapped = length, true
	start := disk.RoundDown(off, c.first.minBlock)
	err = c.use(func(conn *conn) error {
		if !conn.hasStatus || length == 0 {
			return nil
		}
		r := request{command: cmdBlockStatus, flags: cmdFlagOne, off: start, length: min(disk.RoundUp(off+length, c.first.minBlock)-start, maxStatus)}
		err := conn.do(&r)
		if end := start + min(r.statusRun, r.length); err == nil && end > off {
			run, mapped = min(length, end-off), r.status&stateZero == 0
		}
		return err
	})
	return run, mapped, c.fail("map", err)
}

// Grow adopts the size of an export that its server has enlarged.
func (c *Client) Grow(size int64) error {
	if size <= c.Size() {
		return nil
	}
	// Only a handshake tells the size.
	c.replaying.Lock()
	if conn, _, _ := c.link.current(); conn != nil && conn.size < size {
		conn.fail(errRenegotiate)
	}
	c.replaying.Unlock()
	return c.fail("grow", c.link.use(func(conn *conn) error {
		actual := disk.RoundDown(conn.size, c.first.minBlock)
		if actual < size {
			return fmt.Errorf("%w: the export has %d bytes, not %d; enlarge it on the server first", disk.ErrNoSpace, actual, size)
		}
		c.size.Store(actual)
		return nil
	}))
}

// Check fails while there is no connection.
func (c *Client) Check() error {
	_, _, err := c.link.current()
	return c.fail("reach", err)
}

// Ping asks the server for block status, or else for one block. It does not
// wait for a connection, and repeats no write.
func (c *Client) Ping() error {
	conn, _, err := c.link.current()
	if length := min(c.Size(), max(c.first.minBlock, 512)); conn != nil && length > 0 {
		r := request{command: cmdBlockStatus, flags: cmdFlagOne, length: length}
		if !conn.hasStatus {
			r.command, r.flags, r.data = cmdRead, 0, make([]byte, length)
		}
		err = conn.do(&r)
	}
	return c.fail("reach", err)
}

// Unsettled reports whether closing now could lose an acknowledged write, or
// let an unanswered one land on newer data.
func (c *Client) Unsettled() bool {
	count, _ := c.unflushed.usage()
	return count > 0 || c.link.lingering.Load()
}

// Fingerprint changes if the export is replaced.
func (c *Client) Fingerprint() (string, error) { return disk.Sample(c) }

// Close disconnects. Running requests fail.
func (c *Client) Close() error {
	c.link.stop()
	return nil
}
