package api

import "context"

// Attachments is the control of who uses a volume.
type Attachments interface {
	// Evict ends a volume's sessions, or only those of initiator. That one, or else the holder, then stays out.
	Evict(ctx context.Context, name, initiator string) (Volume, error)
	// Readmit lets an evicted initiator in again.
	Readmit(ctx context.Context, name, initiator string) (Volume, error)
}

// Initiator names whom to evict or admit.
type Initiator struct {
	Initiator string `json:"initiator,omitempty"`
}

// Stay is a session that a drained node still has.
type Stay struct {
	Volume    string `json:"volume"`
	Initiator string `json:"initiator"`
	Address   string `json:"address,omitempty"`
	// Reason is empty if it was asked to leave.
	Reason string `json:"reason,omitempty"`
}
