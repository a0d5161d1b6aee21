package manage

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/core/extents"
	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/daemon/fitness"
	"github.com/cardd/cardd/internal/daemon/pool"
	"github.com/cardd/cardd/internal/leaf/stall"
)

const (
	storageCheck = "storage"
	sharedCheck  = "shared storage"
	sharedFix    = "mount the same storage at this path on every node, with locks on and one user ID for cardd, or set `disk_node` for a disk that only one can reach"
	// diagnoseLimit ends the checks before the command line gives up on them.
	diagnoseLimit = 20 * time.Second
	maxDiagnoses  = 16
)

// site is a backend, or a directory in which layers are written.
type site struct {
	Location string
	Use      backend.Use
	// Sample is a layer in the directory.
	Sample   string
	DiskNode string
	// Pool is where the asking node has its pool, if Location lies in it.
	Pool string
	// Device says that Location is a pool on a device, which each node may know by another name.
	Device bool
}

// CheckShared has each node test the storage that it may come to use, and
// tests that this is the same on all of them.
func (s *Service) CheckShared(ctx context.Context) []api.Finding {
	ctx, cancel := context.WithTimeout(ctx, diagnoseLimit)
	defer cancel()
	sites := s.sites(s.cluster.State())
	results := make([][]api.Finding, len(sites))
	var checks errgroup.Group
	checks.SetLimit(maxDiagnoses)
	for i, at := range sites {
		checks.Go(func() error {
			results[i] = s.diagnose(ctx, at)
			return nil
		})
	}
	_ = checks.Wait() // none fails
	return slices.Concat(results...)
}

func (s *Service) diagnose(ctx context.Context, at site) []api.Finding {
	if ctx.Err() != nil {
		return []api.Finding{{Check: storageCheck, Detail: at.Location + " was not checked in time", Fix: "repair the storage that does not answer"}}
	}
	if !at.Use.Shared || at.Device { // a node attaches only to the cluster's own
		return s.examineEverywhere(ctx, at)
	}
	// At once, so that the waits for a hung mount do not add up.
	compared := make(chan api.Finding, 1)
	go func() { compared <- s.compareEverywhere(ctx, at) }()
	return append(s.examineEverywhere(ctx, at), <-compared)
}

func (s *Service) sites(state *catalog.State) []site {
	several := len(state.Nodes) > 1
	sites, hung := map[string]site{}, map[string]bool{}
	poolDir := s.config.Load().Pool
	if s.layers.Pool.Device != nil {
		sites[poolDir], poolDir = site{Location: poolDir, Device: true, Use: backend.Use{Writable: true, Shared: several}}, ""
	} else if poolDir != "" {
		sites[poolDir] = site{Location: poolDir, Sample: poolDir, Pool: poolDir, Use: backend.Use{Writable: true, Shared: several}}
	}
	isFile := func(record catalog.Layer) bool {
		dir := filepath.Dir(record.Backend)
		if record.Created || hung[dir] {
			return true
		}
		is, err := stall.Call(dir, 2*time.Second, func() (bool, error) { return pool.IsFile(record.Backend), nil }, nil)
		hung[dir] = err != nil
		return is || hung[dir]
	}
	own, _ := s.layers.Dir.Check() // the pool's own site reports a failure
	for _, record := range state.Layers {
		if extents.OnDevice(record.Backend) || record.InBackup() {
			continue
		}
		inPool := poolDir != "" && record.Pool != "" && record.DiskNode == "" && record.Pool == own.ID
		if inPool {
			record.Backend = filepath.Join(poolDir, record.Name)
		}
		at := site{
			Location: record.Backend, Sample: record.Backend, DiskNode: record.DiskNode,
			Use: backend.Use{Writable: !record.Sealed || record.Created, Shared: several && record.DiskNode == ""},
		}
		if at.Use.Writable && (at.DiskNode == "" || at.DiskNode == s.name) && isFile(record) {
			at.Location = filepath.Dir(record.Backend)
		}
		if inPool {
			at.Pool = poolDir
		}
		if key := at.Location + at.DiskNode; !sites[key].Use.Writable {
			sites[key] = at
		}
	}
	var sorted []site
	for _, key := range slices.Sorted(maps.Keys(sites)) {
		sorted = append(sorted, sites[key])
	}
	return sorted
}

// examineEverywhere gives one finding for what several nodes say alike.
func (s *Service) examineEverywhere(ctx context.Context, at site) (findings []api.Finding) {
	c := call{Op: opExamine, Site: &at}
	answers, failures := map[string]answer{}, []error(nil)
	if at.DiskNode == "" {
		answers, failures = s.atAll(ctx, c)
	} else if got, err := s.at(ctx, at.DiskNode, c, nil); err != nil {
		failures = append(failures, err)
	} else {
		answers[at.DiskNode] = got
	}
	nodes := map[api.Finding][]string{}
	for _, node := range slices.Sorted(maps.Keys(answers)) {
		for _, f := range answers[node].Findings {
			if nodes[f] = append(nodes[f], node); len(nodes[f]) == 1 {
				findings = append(findings, f)
			}
		}
	}
	for i, f := range findings {
		findings[i].Check, findings[i].Detail = storageCheck, "on "+strings.Join(nodes[f], ", ")+": "+f.Detail
	}
	for _, err := range failures {
		findings = append(findings, api.Finding{Check: storageCheck, Detail: at.Location + " was not checked: " + err.Error(), Fix: "start or upgrade that node"})
	}
	return findings
}

// examineSite tests a site on this node.
func (s *Service) examineSite(at *site) []api.Finding {
	if at == nil {
		return nil
	}
	if at.Device {
		return s.examineDevice(at.Use)
	}
	if err := s.checkMounted(at); err != nil {
		return []api.Finding{fitness.Failure(err, "check the mount, and the server behind it")}
	}
	findings := fitness.Examine(s.here(at, at.Location), at.Use)
	// A user's file may be writable in a directory that is not.
	if at.Sample != at.Location && strings.Contains(findings[0].Detail, fs.ErrPermission.Error()) {
		return fitness.Examine(s.here(at, at.Sample), at.Use)
	}
	return findings
}

func (s *Service) examineDevice(use backend.Use) []api.Finding {
	d := s.layers.Pool.Device
	if d == nil {
		return []api.Finding{{Detail: "the pool is no device", Fix: "give every node the same `pool`"}}
	}
	if _, err := d.Attached(); err != nil {
		return []api.Finding{fitness.Failure(err, "check the way to the device")}
	}
	return fitness.ExaminePool(d.Location(), use)
}

// checkMounted keeps probes out of an empty mount point, which would pass every test.
func (s *Service) checkMounted(at *site) error {
	if at.Pool == "" {
		return nil
	}
	if _, err := s.layers.Dir.Check(); !errors.Is(err, pool.ErrNew) {
		return err
	}
	return nil
}

// here translates a path of the asking node, whose pool may be mounted elsewhere.
func (s *Service) here(at *site, path string) string {
	if own := s.config.Load().Pool; at != nil && at.Pool != "" && own != "" {
		return own + strings.TrimPrefix(path, at.Pool)
	}
	return path
}

func (s *Service) compareEverywhere(ctx context.Context, at site) api.Finding {
	// This goes on after the limit, and so removes its probe whenever the storage answers.
	if err := stall.Do(at.Location, fitness.Limit, func() error { return s.compare(ctx, at) }); err != nil {
		return api.Finding{Check: sharedCheck, Detail: at.Location + " is not the same on every node: " + err.Error(), Fix: sharedFix}
	}
	return api.Finding{Check: sharedCheck, OK: true, Detail: at.Location + " is the same on every node"}
}

// compare finds a directory shared if a new file shows in it everywhere, and its lock holds everywhere.
func (s *Service) compare(ctx context.Context, at site) (err error) {
	if s.checkMounted(&at) != nil {
		return fmt.Errorf("node %s does not find it", s.name)
	}
	sample := at.Sample
	if probe, remove, err := fitness.LockedProbe(at.Location); err == nil {
		defer remove()
		sample = probe
	}
	// A device that is being written may differ from one look to the next.
	for range 3 {
		if err = s.compareOnce(ctx, call{Op: opCompare, Path: sample, Site: &at}); err == nil {
			break
		}
	}
	return err
}

func (s *Service) compareOnce(ctx context.Context, c call) error {
	answers, failures := s.atAll(ctx, c)
	for _, node := range slices.Sorted(maps.Keys(answers)) {
		if own, ok := answers[s.name]; ok && answers[node].Fingerprint != own.Fingerprint {
			failures = append(failures, fmt.Errorf("node %s has another one than node %s", node, s.name))
		}
	}
	return errors.Join(failures...)
}

// sharedIdentity is equal on two nodes that see the same thing at path.
func sharedIdentity(path string) (string, error) {
	return stall.Call(filepath.Dir(path), fitness.Limit*2/3, func() (string, error) {
		if strings.HasPrefix(filepath.Base(path), fitness.ProbePrefix) {
			return "", fitness.CheckLocked(path)
		}
		return pool.Fingerprint(path)
	}, nil)
}
