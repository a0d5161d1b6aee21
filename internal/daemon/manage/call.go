package manage

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"sync"
	"time"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/core/ownership"
	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/daemon/cluster"
	"github.com/cardd/cardd/internal/daemon/layer"
	"github.com/cardd/cardd/internal/daemon/peer"
	"github.com/cardd/cardd/internal/daemon/pool"
	"github.com/cardd/cardd/internal/daemon/volume"
	"github.com/cardd/cardd/internal/leaf/fault"
	"github.com/cardd/cardd/replication"
)

const (
	// ownerPatience outlasts a takeover.
	ownerPatience = 20 * time.Second
	pollInterval  = 200 * time.Millisecond
)

const (
	opSettle       = "settle"
	opMove         = "move"
	opResize       = "resize"
	opSnapshot     = "snapshot"
	opFlatten      = "flatten"
	opMerge        = "merge"
	opMerges       = "merges"
	opExport       = "export"
	opDownload     = "download"
	opHint         = "hint"
	opWarm         = "warm"
	opDropCache    = "drop-cache"
	opDrain        = "drain"
	opReport       = "report"
	opPrepare      = "prepare"
	opCheckVacant  = "check-vacant"
	opFingerprint  = "fingerprint"
	opRemoveFile   = "remove-file"
	opAccept       = "accept"
	opLookInPool   = "look-in-pool"
	opNewer        = "newer"
	opExamine      = "examine"
	opCompare      = "compare"
	opReportSpace  = "report-space"
	opAllow        = "allow"
	opCheckBackups = "check-backups"
	opProgress     = "progress"
	opEndRevoked   = "end-revoked"
)

// These are about snapshots, and need format 2.
const (
	opDrainAhead      = "drain-ahead"
	opSnapshotInGroup = "snapshot-in-group"
	opGroupDrained    = "group-drained"
	opGroupHeld       = "group-held"
	opGroupWait       = "group-wait"
	opHidden          = "hidden"
	opRollback        = "rollback"
	opRename          = "rename"
	opUsers           = "users"
)

// These are about sessions.
const (
	opEndSessions = "end-sessions"
	opRenewTerm   = "renew-term"
	opDismiss     = "dismiss"
	opSendHome    = "send-home"
)

// call is work for one node, sent as JSON.
type call struct {
	Op       string           `json:"op"`
	Job      string           `json:"job,omitempty"`
	Inbox    string           `json:"inbox,omitempty"`
	Volume   string           `json:"volume,omitempty"`
	Snapshot string           `json:"snapshot,omitempty"`
	Clone    string           `json:"clone,omitempty"`
	Name     string           `json:"name,omitempty"`
	Bar      string           `json:"bar,omitempty"`
	Group    string           `json:"group,omitempty"`
	Share    *ownership.Share `json:"share,omitempty"`
	Node     string           `json:"node,omitempty"`
	Pin      bool             `json:"pin,omitempty"`
	Size     int64            `json:"size,omitempty"`
	Path     string           `json:"path,omitempty"`
	Pool     string           `json:"pool,omitempty"`
	Format   string           `json:"format,omitempty"`
	Ranges   []api.Range      `json:"ranges,omitempty"`
	Warm     api.Warm         `json:"warm,omitzero"`
	Source   *source          `json:"source,omitempty"`
	Layer    *catalog.Layer   `json:"layer,omitempty"`
	Site     *site            `json:"site,omitempty"`
	// Scope is the caller's, to which the node that does the work keeps too.
	Scope map[string]string `json:"scope,omitempty"`
}

type answer struct {
	Accepted    int                      `json:"accepted,omitempty"`
	Declares    bool                     `json:"declares,omitempty"`
	Layers      []catalog.Layer          `json:"layers,omitempty"`
	Reports     map[string]volume.Report `json:"reports,omitempty"`
	Merges      map[string]api.Merge     `json:"merges,omitempty"`
	Findings    []api.Finding            `json:"findings,omitempty"`
	Stays       []api.Stay               `json:"stays,omitempty"`
	Faults      []string                 `json:"faults,omitempty"`
	Fingerprint string                   `json:"fingerprint,omitempty"`
	Sight       pool.Sight               `json:"sight,omitempty"`
	Done        int64                    `json:"done,omitempty"`
	Total       int64                    `json:"total,omitempty"`
}

// Classify gives an error from a lower package its kind in the API.
func Classify(err error) error {
	is := func(causes ...error) bool {
		return slices.ContainsFunc(causes, func(cause error) bool { return errors.Is(err, cause) })
	}
	var kind error
	switch {
	case err == nil, is(api.ErrInvalid, api.ErrNotFound, api.ErrConflict, api.ErrUnavailable):
		return err
	case is(cluster.ErrNoQuorum, cluster.ErrUnknownOutcome, peer.ErrNotSent, fault.ErrNotHere,
		backend.ErrUnavailable, replication.ErrUnavailable, context.DeadlineExceeded):
		kind = api.ErrUnavailable
	case is(fs.ErrExist):
		kind = fault.ErrExists
	case is(backend.ErrFenced, layer.ErrReplaced):
		kind = api.ErrConflict
	case is(replication.ErrInvalid):
		kind = api.ErrInvalid
	case is(replication.ErrNotFound):
		kind = api.ErrNotFound
	case is(replication.ErrTooLarge, replication.ErrOverQuota):
		kind = api.ErrTooLarge
	default:
		return err
	}
	return api.Errorf(kind, "%w", err)
}

// atOwner runs a call where the volume is open, waiting out a change of owner.
func (s *Service) atOwner(ctx context.Context, c call, progress api.Progress) (answer, error) {
	var failingSince time.Time
	for wait := 5 * time.Millisecond; ; wait = min(2*wait, pollInterval) {
		state := s.cluster.State()
		record, err := volumeIn(visible(ctx, state), c.Volume)
		if err != nil {
			return answer{}, err
		}
		var got answer
		switch {
		case record.ReadOnly:
			got, err = s.at(ctx, s.name, c, progress)
		case state.Owned(record):
			got, err = s.at(ctx, record.Owner, c, progress)
		default:
			err = fmt.Errorf("volume %s has no owner: %w", c.Volume, fault.ErrNotHere)
		}
		if !worthAnotherOwner(err) {
			return got, err
		}
		if failingSince.IsZero() {
			failingSince = time.Now()
		}
		if ctx.Err() != nil || time.Since(failingSince) > ownerPatience {
			return got, Classify(err)
		}
		time.Sleep(wait)
	}
}

func worthAnotherOwner(err error) bool {
	return errors.Is(err, fault.ErrNotHere) || errors.Is(err, peer.ErrNotSent)
}

// atAll runs a call on every node that is up, at once.
func (s *Service) atAll(ctx context.Context, c call) (answers map[string]answer, failures []error) {
	var mu sync.Mutex
	var calls sync.WaitGroup
	answers = map[string]answer{}
	for name, node := range s.cluster.State().Nodes {
		if !node.Live && name != s.name {
			continue
		}
		calls.Go(func() {
			got, err := s.at(ctx, name, c, nil)
			mu.Lock()
			defer mu.Unlock()
			if err != nil {
				failures = append(failures, fmt.Errorf("node %s: %w", name, err))
			} else {
				answers[name] = got
			}
		})
	}
	calls.Wait()
	return answers, failures
}

// at runs a call on a node; the empty name is this one.
func (s *Service) at(ctx context.Context, node string, c call, progress api.Progress) (answer, error) {
	if node == "" || node == s.name {
		if progress == nil {
			progress = func(int64, int64) {}
		}
		got, err := s.run(ctx, c, progress)
		return got, Classify(err)
	}
	if progress != nil {
		c.Job = catalog.NewID()
		defer s.poll(ctx, node, c.Job, progress)()
	}
	var got answer
	c.Scope = api.CallerOf(ctx).Scope
	request, err := json.Marshal(c)
	if err != nil {
		return got, err
	}
	reply, err := s.peers.Call(ctx, node, request, nil)
	if _, answered := errors.AsType[*fault.Remote](err); answered {
		return got, err
	} else if err != nil {
		return got, api.Errorf(api.ErrUnavailable, "node %s does not answer: %w", node, err)
	}
	err = json.Unmarshal(reply, &got)
	return got, err
}

// poll relays a job's progress until the function that it returns is called.
func (s *Service) poll(ctx context.Context, node, job string, progress api.Progress) (stop func()) {
	ctx, cancel := context.WithCancel(ctx)
	var polling sync.WaitGroup
	polling.Go(func() {
		for {
			select {
			case <-time.After(pollInterval):
			case <-ctx.Done():
				return
			}
			if got, err := s.at(ctx, node, call{Op: opProgress, Job: job}, nil); err == nil && got.Total > 0 {
				progress(got.Done, got.Total)
			}
		}
	})
	return func() {
		cancel()
		polling.Wait()
	}
}

func (s *Service) serve(ctx context.Context, _ string, request, reply []byte) ([]byte, error) {
	if isPiece(request) {
		return reply, s.servePiece(request)
	}
	var c call
	if err := json.Unmarshal(request, &c); err != nil {
		return nil, err
	}
	var progress api.Progress
	if c.Job != "" && c.Op != opProgress {
		defer s.jobs.Delete(c.Job)
		progress = func(done, total int64) { s.jobs.Store(c.Job, answer{Done: done, Total: total}) }
	}
	got, err := s.at(api.WithCaller(ctx, api.Caller{Scope: c.Scope}), s.name, c, progress)
	if err != nil {
		return nil, err
	}
	encoded, err := json.Marshal(got)
	return append(reply, encoded...), err
}
