package api

import (
	"context"
	"time"
)

// The kinds of Occurrence.
const (
	KindChange    = "change"
	KindSnapshot  = "snapshot"
	KindBackup    = "backup"
	KindTakeover  = "takeover"
	KindMove      = "move"
	KindNode      = "node"
	KindVolunteer = "volunteer"
	KindFault     = "fault"
)

// OccurrenceKinds lists them all.
var OccurrenceKinds = []string{KindChange, KindSnapshot, KindBackup, KindTakeover, KindMove, KindNode, KindVolunteer, KindFault}

// OutcomeOK is the Outcome of what has succeeded.
const OutcomeOK = "ok"

// Occurrence is one event of the cluster's history. It holds no secret.
type Occurrence struct {
	ID   string    `json:"id"`
	Time time.Time `json:"time"`
	Kind string    `json:"kind"`
	// Node has recorded it.
	Node string `json:"node"`
	// Labels are those that Volume had at the time.
	Volume string            `json:"volume,omitempty"`
	Labels map[string]string `json:"labels,omitempty"`
	// Text says what happened. For a request it is the method and the path.
	Text string `json:"text"`
	// By names a token, a config or a schedule, and From is where a request came from.
	By     string         `json:"by,omitempty"`
	From   string         `json:"from,omitempty"`
	Values map[string]any `json:"values,omitempty"`
	// Outcome is OutcomeOK, or the code of Error.
	Outcome string `json:"outcome,omitempty"`
	Error   string `json:"error,omitempty"`
	// Ended marks the end of a fault or an absence.
	Ended bool `json:"ended,omitempty"`
}

// History is a list of events, oldest first. Asking the same process with Cursor gives those that it has learnt of since.
type History struct {
	Events []Occurrence `json:"events"`
	Cursor string       `json:"cursor"`
}

// Historian keeps the cluster's history.
type Historian interface {
	// Record never waits.
	Record(Occurrence)
	// History lists the wanted events after a cursor, or all. If there are none, it waits for one as long as wait.
	History(ctx context.Context, cursor string, wait time.Duration, wanted func(Occurrence) bool) (History, error)
	// LabelsOf finds a volume's labels, or if it names a snapshot that exists, those of that one's volume.
	LabelsOf(volume, snapshot string) (labels map[string]string, exists bool)
}
