package manage

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/daemon/api"
)

// run does the work of a call on this node.
func (s *Service) run(ctx context.Context, c call, progress api.Progress) (got answer, err error) {
	switch c.Op {
	case opSettle:
		err = s.volumes.Settle(ctx, c.Volume)
	case opMove:
		err = s.volumes.Move(ctx, c.Volume, c.Node, c.Pin)
	case opResize:
		if err = s.foreseeGrowth(ctx, c.Volume, c.Size); err == nil {
			err = s.volumes.Resize(ctx, c.Volume, c.Size)
		}
	case opSnapshot:
		err = s.volumes.Snapshot(ctx, c.Volume, c.Snapshot, c.Clone)
	case opDrainAhead:
		err = s.drainForGroup(ctx, c)
	case opSnapshotInGroup:
		err = s.snapshotInGroup(ctx, c)
	case opGroupDrained, opGroupHeld, opGroupWait:
		err = s.hearOwner(ctx, c)
	case opHidden:
		got.Total, err = s.volumes.HiddenByTop(ctx, c.Volume, cmp.Or(c.Layer, &catalog.Layer{}).ID)
	case opRollback:
		err = s.volumes.Rollback(ctx, c.Volume, c.Snapshot, c.Bar)
	case opRename:
		err = s.volumes.Rename(ctx, c.Volume, c.Name, c.Bar)
	case opUsers:
		got, err = s.usersHere(ctx, c.Volume)
	case opEndSessions:
		if _, _, err = s.find(ctx, c.Volume); err == nil {
			s.volumes.EndSessions(c.Volume, c.Name)
		}
	case opRenewTerm:
		err = s.volumes.RenewTerm(ctx, c.Volume)
	case opDismiss:
		if _, err = s.state(ctx); err == nil {
			got.Stays, err = s.volumes.Dismiss(ctx)
		}
	case opSendHome:
		if _, err = s.state(ctx); err == nil {
			s.volumes.SendHome(ctx)
		}
	case opFlatten:
		err = s.volumes.Flatten(ctx, c.Volume, progress)
	case opMerge: // the first release asks for this, and merges wait for the cluster's upgrade
	case opMerges:
		got.Merges = s.volumes.Merges()
	case opExport:
		err = s.volumes.Export(ctx, c.Volume, c.Snapshot, c.Path, c.Format, progress)
	case opDownload:
		err = s.volumes.Send(ctx, c.Volume, c.Snapshot, &outbox{ctx: ctx, s: s, node: c.Node, inbox: c.Inbox})
	case opHint:
		got.Accepted, err = s.volumes.Hint(ctx, c.Volume, c.Ranges)
	case opWarm:
		err = s.volumes.Warm(ctx, c.Volume, c.Warm, progress)
	case opDropCache:
		s.volumes.DropCache(ctx, c.Volume)
	case opDrain:
		if _, err = s.state(ctx); err == nil {
			err = s.cache.SetDraining(ctx, true)
		}
	case opReport:
		got.Reports, got.Faults, got.Merges = s.volumes.Reports(c.Volume), s.volumes.Faults(), s.volumes.Merges()
	case opPrepare:
		if c.Source == nil {
			return got, errors.New("malformed call")
		}
		if c.Source.DiskNode != "" { // the caller's catalog may be ahead of this node's
			_, err = s.state(ctx)
		}
		if err == nil {
			got.Layers, err = preparation{c.Source, s.cluster.State(), s.layers}.prepare()
		}
	case opCheckVacant:
		if c.Path != "" {
			err = checkVacant(s.layers, catalog.Layer{Backend: c.Path})
		}
	case opFingerprint:
		got.Fingerprint, err = s.layers.Fingerprint(catalog.Layer{Backend: c.Path})
	case opRemoveFile:
		if _, err = s.state(ctx); err == nil { // the first release names only a path
			err = s.removeHere(*cmp.Or(c.Layer, &catalog.Layer{Backend: c.Path, DiskNode: s.name, Created: true}))
		}
	case opLookInPool:
		if _, err = s.state(ctx); err == nil {
			got.Sight, err = s.layers.Dir.Look(c.Pool, c.Path)
		}
	case opAccept, opNewer:
		if c.Layer == nil {
			return got, errors.New("malformed call")
		}
		if _, err = s.state(ctx); err == nil && c.Op == opAccept {
			got.Layers, err = s.acceptHere(*c.Layer, c.Size)
		} else if err == nil {
			got.Layers, err = s.layers.Newer(*c.Layer, s.cluster.State().Volumes[c.Volume].ID)
		}
	case opCompare:
		got.Fingerprint, err = sharedIdentity(s.here(c.Site, c.Path))
	case opExamine:
		got.Findings = s.examineSite(c.Site)
	case opAllow:
		err = s.allowDescribed(*cmp.Or(c.Layer, &catalog.Layer{}))
	case opReportSpace:
		if d := s.layers.Pool.Device; d != nil {
			err = d.Report(ctx)
		}
	case opCheckBackups:
		got.Accepted, err = s.checkBackupsHere(ctx)
	case opEndRevoked:
		err = s.endRevoked(ctx)
	case opProgress:
		if job, running := s.jobs.Load(c.Job); running {
			got, _ = job.(answer)
		}
	default:
		err = fmt.Errorf("node %s does not know the operation %q; upgrade it", s.name, c.Op)
	}
	return got, err
}
