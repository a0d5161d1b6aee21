package nbd

import "errors"

// Discard gives the whole blocks of a range back to the server, if that has a
// way. What they read as afterwards is undefined. The range may then go to
// another client, so neither this nor an earlier change to it is ever replayed.
func (c *Client) Discard(off, length int64) error {
	if err := c.checkWrite(off, length); err != nil {
		return err
	}
	return c.connected("discard", func() error { return c.aligner.Discard(off, length, c.discardAligned) })
}

func (c *Client) discardAligned(off, length int64) error {
	if err := c.makeRoom(); err != nil {
		return err
	}
	c.unflushed.void(off, length)
	for end := off + length; off < end; off += maxZeroes {
		if err := c.use(func(conn *conn) error { return discard(conn, off, min(end-off, maxZeroes)) }); err != nil {
			return err
		}
	}
	return nil
}

func discard(conn *conn, off, length int64) error {
	err := errors.ErrUnsupported
	if conn.flags&exportWriteZeroes != 0 {
		r := request{command: cmdWriteZeroes, off: off, length: length}
		if conn.flags&exportFastZero != 0 {
			r.flags = cmdFlagFastZero
		}
		err = conn.do(&r)
	}
	if conn.flags&exportTrim != 0 && errors.Is(err, errors.ErrUnsupported) {
		return conn.do(&request{command: cmdTrim, off: off, length: length})
	}
	return err
}
