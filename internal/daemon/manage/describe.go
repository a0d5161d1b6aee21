package manage

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/daemon/volume"
	"github.com/cardd/cardd/internal/leaf/wake"
)

// describeTimeout bounds the wait for a node or a quorum that is not there.
const describeTimeout = 500 * time.Millisecond

const maxLooks, lookPause = 6, 30 * time.Millisecond

const (
	stateOnline   = "online"
	stateDegraded = "degraded"
	stateWaiting  = "waiting"
	stateOffline  = "offline"
)

// clusterReports is each node's report of each volume.
type clusterReports map[string]map[string]volume.Report

func (s *Service) reports(ctx context.Context, name string) (clusterReports, []error) {
	answers, failures := s.atAll(ctx, call{Op: opReport, Volume: name})
	return reportsIn(answers), failures
}

func reportsIn(answers map[string]answer) clusterReports {
	reports := clusterReports{}
	for node, got := range answers {
		reports[node] = got.Reports
	}
	return reports
}

// recentState is the catalog as it can be had quickly: with no quorum, as this node last knew it.
func (s *Service) recentState(ctx context.Context) *catalog.State {
	if s.cluster.Quorum() {
		syncing, cancel := context.WithTimeout(ctx, describeTimeout)
		defer cancel()
		_ = s.cluster.Sync(syncing)
	}
	return s.cluster.State()
}

// survey gathers what can be had quickly.
func (s *Service) survey(ctx context.Context, name string) (*catalog.State, map[string]answer) {
	s.recentState(ctx)
	ctx, cancel := context.WithTimeout(ctx, describeTimeout)
	defer cancel()
	answers, _ := s.atAll(ctx, call{Op: opReport, Volume: name})
	// The copy home reopens a volume twice, for an instant, and soon after the restore has said that it serves.
	for looks := 1; looks < maxLooks && restoreReopens(s.cluster.State(), name, answers) && wake.Pause(ctx, nil, lookPause); looks++ {
		if again, failures := s.atAll(ctx, call{Op: opReport, Volume: name}); failures == nil {
			answers = again
		}
	}
	return s.cluster.State(), answers
}

func restoreReopens(state *catalog.State, name string, answers map[string]answer) bool {
	for _, v := range state.Volumes {
		got, answered := answers[v.Owner]
		if report := got.Reports[v.Name]; v.Restored.Backup != "" && unsetOr(name, v.Name) && answered && !report.Open && report.Problem == "" {
			return true
		}
	}
	return false
}

// List describes every volume, by name.
func (s *Service) List(ctx context.Context) []api.Volume {
	volumes, _ := s.Survey(ctx)
	return volumes
}

// Survey is List, with the faults that each node reports of itself.
func (s *Service) Survey(ctx context.Context) (volumes []api.Volume, faults map[string][]string) {
	state, answers := s.survey(ctx, "")
	reports := reportsIn(answers)
	volumes, faults = []api.Volume{}, map[string][]string{}
	for _, name := range slices.Sorted(maps.Keys(state.Volumes)) {
		volumes = append(volumes, s.describe(state, state.Volumes[name], reports, answers))
	}
	for node, got := range answers {
		faults[node] = got.Faults
	}
	return volumes, faults
}

// Show describes one volume.
func (s *Service) Show(ctx context.Context, name string) (api.Volume, error) {
	state, answers := s.survey(ctx, name)
	record, err := volumeIn(state.Within(api.CallerOf(ctx).Scope), name)
	if err != nil {
		return api.Volume{}, err
	}
	return s.describe(state, record, reportsIn(answers), answers), nil
}

func (s *Service) describe(state *catalog.State, record catalog.Volume, reports clusterReports, answers map[string]answer) api.Volume {
	described := api.Volume{
		Name: record.Name, Size: record.Size, ID: record.ID, Target: api.TargetName(record.Name),
		SectorSize: record.SectorSize, ReadOnly: record.ReadOnly, Term: record.Term, Pinned: record.Pinned,
		Source: record.Source, SourceDeleted: state.SourceDeleted(record), Settings: catalog.WithoutSecrets(record.Settings), Snapshots: []api.Snapshot{}, Sessions: []api.Session{},
	}
	described.Holder, described.Evicted = record.Attachment.Holder, record.Attachment.Evicted
	for _, l := range state.Chain(record.Top) {
		described.Layers = append(described.Layers, api.Layer{Backend: l.Backend, Format: l.Format, Sealed: l.Sealed, DiskNode: l.DiskNode, Created: l.Created})
	}
	for _, snapshot := range state.SnapshotsOf(record) {
		described.Snapshots = append(described.Snapshots, describeSnapshot(snapshot))
	}
	problem := ""
	for _, node := range slices.Sorted(maps.Keys(reports)) {
		report := reports[node][record.Name]
		described.Sessions = append(described.Sessions, report.Sessions...)
		if report.Problem != "" && (problem == "" || node == record.Owner) {
			problem = "node " + node + ": " + report.Problem
		}
	}
	server := s.name
	if !record.ReadOnly {
		if state.Owned(record) {
			described.Owner = record.Owner
		}
		server = described.Owner
	}
	served := reports[server][record.Name]
	if described.WriteBack = served.WriteBack; !served.Open && !record.ReadOnly && (record.Settings.Write == "back" || state.HasJournal(record)) {
		described.WriteBack = &api.WriteBack{Unknown: true, Holders: []string{}}
	}
	addFigures(&described, state, reports)
	_, answered := reports[server]
	switch only := state.Layers[record.Top].DiskNode; {
	case served.Failing != "":
		described.State, described.Reason = stateOffline, "node "+server+": "+served.Failing
	case served.Degraded != "":
		described.State, described.Reason = stateDegraded, "node "+server+": "+served.Degraded
	case served.Open:
		described.State, described.Reason = stateOnline, served.Notice
	case problem != "":
		described.State, described.Reason = stateOffline, problem
	case !s.cluster.Quorum():
		described.State, described.Reason = stateWaiting, "the cluster has no quorum"
	case server == "" && only != "":
		described.State, described.Reason = stateWaiting, "its disk node "+only+" is away"
	case server != "" && !answered:
		described.State, described.Reason = stateWaiting, "its owner "+server+" does not answer"
	default:
		described.State, described.Reason = stateWaiting, "it is being opened"
	}
	described.Merging = s.describeMerge(state, record, answers)
	described.RestoredFrom, described.Restoring = record.Restored.Name, describeRestore(state, record, described)
	if catalog.LacksSecret(record.Settings.CHAP) && described.State == stateOnline {
		described.Reason = api.ErrNoSecret(record.Name).Error()
	}
	return described
}

func describeSnapshot(snapshot catalog.Snapshot) api.Snapshot {
	return api.Snapshot{Name: snapshot.Name, Size: snapshot.Size, Created: snapshot.Created, Automatic: snapshot.Clone != "", Scheduled: snapshot.Schedule != ""}
}
