package iscsi

import "time"

// askAfter is how old the proof that an initiator still waits may get.
const askAfter = 2 * time.Second

// presence is a session's proof that its initiator has not given up on it. Pings
// go out only while a unit holds a command, and no answer is ever demanded,
// since some initiators, such as iPXE, give none. Guarded by conn.mu.
type presence struct {
	pingTag  uint32
	pingedAt time.Time // of the ping that is unanswered, if any
	// seenAt is when the last ping that was answered went out.
	seenAt time.Time
}

// awaited is scsi.Command.Awaited for all of the session's commands.
func (c *conn) awaited() time.Time {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.pingedAt.IsZero() && time.Since(c.seenAt) > askAfter {
		c.pingTag, c.pingedAt = (c.pingTag+1)%noTag, time.Now()
		ping := reply{h: header{opNopIn, flagFinal}}
		ping.h.put(atTaskTag, noTag)
		ping.h.put(atTransferTag, c.pingTag)
		c.push(&ping)
		c.flush()
	}
	return c.seenAt
}

func (c *conn) pong(tag uint32) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if tag == c.pingTag && !c.pingedAt.IsZero() {
		c.seenAt, c.pingedAt = c.pingedAt, time.Time{}
	}
}
