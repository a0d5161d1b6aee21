package nbd

import "fmt"

// Flaws lists what the server does not promise, and this use of it needs.
func (c *Client) Flaws(writable, shared bool) (flaws []error) {
	if writable && c.first.flags&exportFlush == 0 {
		flaws = append(flaws, fmt.Errorf("%s offers no flush, so a power loss of its server may lose flushed writes; "+
			"turn flushes on in the server, as with `flush = true` for nbd-server", c.location))
	}
	if shared && c.first.flags&exportMultiConn == 0 {
		flaws = append(flaws, fmt.Errorf("%s does not promise that several connections see the same data (NBD_FLAG_CAN_MULTI_CONN); "+
			"give qemu-nbd `--shared=0`, use a server that does, or set `disk_node`", c.location))
	}
	return flaws
}
