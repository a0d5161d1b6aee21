package manage

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/internal/api"
	"github.com/cardd/cardd/internal/catalog"
	"github.com/cardd/cardd/internal/layer"
)

const (
	sharedCheck = "shared storage"
	sharedFix   = "mount the same storage at this path on every node, with locks on and one user ID for cardd, or set `disk_node` for a disk that only one can reach"
	markerName  = ".cardd-doctor-"
)

// CheckShared tests that each backend is the same on every node. A directory is
// if a new file shows in it everywhere, and its lock holds everywhere.
func (s *Service) CheckShared(ctx context.Context) []api.Finding {
	state := s.cluster.State()
	if len(state.Nodes) < 2 {
		return nil
	}
	// places maps what must be shared to a layer in it.
	places := map[string]string{}
	if pool := s.places.Load().Pool; pool != "" {
		places[pool] = pool
	}
	for _, record := range state.Layers {
		if record.DiskNode != "" {
			continue
		}
		if layer.IsFile(record.Backend) && (!record.Sealed || record.Created) {
			places[filepath.Dir(record.Backend)] = record.Backend
		} else {
			places[record.Backend] = record.Backend
		}
	}
	var findings []api.Finding
	for _, place := range slices.Sorted(maps.Keys(places)) {
		finding := api.Finding{Check: sharedCheck, OK: true, Detail: place + " is the same on every node"}
		if err := s.compare(ctx, place, places[place]); err != nil {
			finding = api.Finding{Check: sharedCheck, Detail: place + " is not the same on every node: " + err.Error(), Fix: sharedFix}
		}
		findings = append(findings, finding)
	}
	return findings
}

func (s *Service) compare(ctx context.Context, place, sample string) error {
	if info, err := os.Stat(place); err == nil && info.IsDir() {
		marker := filepath.Join(place, markerName+catalog.NewID())
		if backend.Create(marker, 0) == nil {
			defer os.Remove(marker)
			// A file system that has no locks at all is reported by each node's own checks.
			if held, err := backend.Open(marker, backend.Options{Fence: true}); err == nil {
				defer held.Close()
			}
			sample = marker
		}
	}
	var err error
	// A device that is being written may differ from one look to the next.
	for range 3 {
		if err = s.compareOnce(ctx, sample); err == nil {
			break
		}
	}
	return err
}

func (s *Service) compareOnce(ctx context.Context, path string) error {
	ctx, cancel := context.WithTimeout(ctx, catalogTimeout)
	defer cancel()
	answers, failures := s.atAll(ctx, call{Op: opCompare, Path: path})
	for _, node := range slices.Sorted(maps.Keys(answers)) {
		if own, ok := answers[s.name]; ok && answers[node].Fingerprint != own.Fingerprint {
			failures = append(failures, fmt.Errorf("node %s has another one than node %s", node, s.name))
		}
	}
	return errors.Join(failures...)
}

// sharedIdentity is equal on two nodes that see the same thing at path.
func sharedIdentity(path string) (string, error) {
	if !strings.HasPrefix(filepath.Base(path), markerName) {
		return layer.Fingerprint(path)
	}
	if _, err := os.Stat(path); err != nil {
		return "", errors.New("a new file there does not show on it")
	}
	rival, err := backend.Open(path, backend.Options{Fence: true})
	if err == nil {
		return "", errors.Join(errors.New("a lock that another node holds there does not stop it"), rival.Close())
	}
	if errors.Is(err, backend.ErrFenced) {
		return "", nil
	}
	return "", err
}
