// Package iscsi is the target side of RFC 7143, at error recovery level 0 and
// with one connection a session. It carries commands to a scsi.Unit and knows
// nothing of what they mean.
//
// One goroutine reads each connection. It answers cache hits itself and never
// waits for a unit or for memory, so pings are answered whatever else is stuck.
// Any other command becomes a task: it waits for its share of the buffer
// budget, gathers its data, runs on a worker, and joins the reply queue.
package iscsi

import "time"

// What the target offers at login.
const (
	commandWindow = 128
	maxSegment    = 256 << 10
	maxFirstBurst = 128 << 10
	maxBurst      = 4 << 20
	// defaultSegment holds during login, and until a side declares another.
	defaultSegment = 8192
)

// Bounds on one connection.
const (
	maxLoginPDUs = 32
	maxText      = 16 << 10 // keys in one login, or in one text request
	maxTextReply = 1 << 20  // in one PDU; libiscsi cannot follow a reply into a second
	maxImmediate = 8        // immediate commands; also task management functions
	maxBacklog   = 32 << 10 // unsent replies that no budget pays for
	inputSize    = 32 << 10
)

// limits are the bounds on a whole server. Tests lower them.
type limits struct {
	login         time.Duration // from accept to the full feature phase
	stall         time.Duration // for a PDU once begun, for data that is due, for room to send
	discoveryIdle time.Duration
	visitors      int // connections that are logging in or discovering
	sessions      int
	taskBytes     int // buffers of tasks
	earlyBytes    int // unsolicited data of tasks that still wait for a buffer
}

var defaultLimits = limits{
	login:         15 * time.Second,
	stall:         15 * time.Second,
	discoveryIdle: time.Minute,
	visitors:      512,
	sessions:      2048,
	taskBytes:     16 << 20,
	earlyBytes:    4 << 20,
}
