package api

import (
	"cmp"
	"time"

	"github.com/cardd/cardd/conf"
)

// MaxHints is the most ranges that one request may carry.
const MaxHints = 65536

// Resize asks for a larger volume.
type Resize struct {
	Size conf.Size `json:"size"`
}

// Move asks for another owner.
type Move struct {
	Node string `json:"node"`
	Pin  bool   `json:"pin,omitempty"`
}

// Export asks for a copy of a volume, or of one of its snapshots, in a new file.
type Export struct {
	Snapshot string `json:"snapshot,omitempty"`
	Path     string `json:"path"`
	Format   string `json:"format,omitempty"`
}

// Recover gives up on a volume's lost journal.
type Recover struct {
	AcceptLoss bool `json:"accept_loss"`
}

// CreateSnapshot asks for a snapshot.
type CreateSnapshot struct {
	Name string `json:"name"`
}

// Hints lists ranges in the order in which they will be read.
type Hints struct {
	Ranges []Range `json:"ranges"`
}

// HintsTaken says how many of the hints, counted from the first, were queued.
type HintsTaken struct {
	Accepted int `json:"accepted"`
}

// DropCache names the volume to forget, or with no name, all.
type DropCache struct {
	Volume string `json:"volume,omitempty"`
}

// Drain takes work from a node, or with Undo gives it back.
type Drain struct {
	Undo bool `json:"undo,omitempty"`
	// Wait is how long its initiators get to leave, as a duration such as "30s". Only
	// with it does a drain fail if some stay, since programs of the first release expect none to.
	Wait string `json:"wait,omitempty"`
}

// DrainWait is the default of Drain.Wait.
const DrainWait = "10s"

// Patience is Wait, or its default.
func (d Drain) Patience() (time.Duration, error) {
	wait, err := time.ParseDuration(cmp.Or(d.Wait, DrainWait))
	if err != nil || wait < 0 || wait > time.Hour {
		return 0, Errorf(ErrInvalid, "wait: %.40q is not a time of at most an hour; give one such as 30s", d.Wait)
	}
	return wait, nil
}

// RotateKey carries the new cluster key.
type RotateKey struct {
	Key string `json:"key"`
}

// IssueToken asks for a volunteers' token. Lifetime is a duration such as "24h".
type IssueToken struct {
	Name     string `json:"name,omitempty"`
	Lifetime string `json:"lifetime,omitempty"`
}

// Event is one line of a long operation's answer. The last has Finished or Error.
type Event struct {
	Done     int64  `json:"done"`
	Total    int64  `json:"total"`
	Finished bool   `json:"finished,omitempty"`
	Error    string `json:"error,omitempty"`
	Code     string `json:"code,omitempty"`
}
