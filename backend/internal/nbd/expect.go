package nbd

import (
	"bytes"
	"errors"
	"fmt"

	"github.com/cardd/cardd/backend/internal/disk"
)

var errOtherDisk = errors.New("the address now leads to another disk; serve the former one there again")

// expectation is bytes by which a disk is known.
type expectation struct {
	off  int64
	want []byte
}

// Expect has every later connection refused unless it reads want at off. The
// present one is not tested, so read those bytes after the call, not before.
func (c *Client) Expect(off int64, want []byte) {
	c.expected.Store(&expectation{off, bytes.Clone(want)})
}

// vet decides on a new connection, before anything else goes through it.
func (c *Client) vet(conn *conn) error {
	if e := c.expected.Load(); e != nil && len(e.want) > 0 {
		if err := e.check(conn); err != nil {
			return err
		}
	}
	return c.accept(conn.export)
}

func (e *expectation) check(conn *conn) error {
	if disk.CheckRange(conn.size, e.off, int64(len(e.want))) != nil {
		return errOtherDisk
	}
	start := disk.RoundDown(e.off, conn.minBlock)
	blocks := make([]byte, disk.RoundUp(e.off+int64(len(e.want)), conn.minBlock)-start)
	if err := transfer(conn, cmdRead, blocks, start); err != nil {
		return fmt.Errorf("read which disk it is: %w", err)
	}
	if !bytes.HasPrefix(blocks[e.off-start:], e.want) {
		return errOtherDisk
	}
	return nil
}
