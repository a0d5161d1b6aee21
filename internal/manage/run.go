package manage

import (
	"context"
	"errors"
	"fmt"

	"github.com/cardd/cardd/internal/api"
	"github.com/cardd/cardd/internal/layer"
)

// run does the work of a call on this node.
func (s *Service) run(ctx context.Context, c call, progress api.Progress) (got answer, err error) {
	switch c.Op {
	case opSettle:
		err = s.volumes.Settle(ctx, c.Volume)
	case opMove:
		err = s.volumes.Move(ctx, c.Volume, c.Node, c.Pin)
	case opResize:
		err = s.volumes.Resize(ctx, c.Volume, c.Size)
	case opSnapshot:
		err = s.volumes.Snapshot(ctx, c.Volume, c.Snapshot)
	case opFlatten:
		err = s.volumes.Flatten(ctx, c.Volume, progress)
	case opMerge:
		err = s.volumes.Merge(ctx, c.Volume, progress)
	case opExport:
		err = s.volumes.Export(ctx, c.Volume, c.Snapshot, c.Path, c.Format, progress)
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
		got.Reports, got.Faults = s.volumes.Reports(c.Volume), s.volumes.Faults()
	case opPrepare:
		if c.Source == nil {
			return got, errors.New("malformed call")
		}
		if c.Source.DiskNode != "" { // the caller's catalog may be ahead of this node's
			_, err = s.state(ctx)
		}
		if err == nil {
			got.Layers, err = c.Source.prepare(s.cluster.State(), s.log)
		}
	case opCheckVacant:
		if c.Path != "" {
			err = checkVacant(c.Path)
		}
	case opFingerprint:
		got.Fingerprint, err = layer.Fingerprint(c.Path)
	case opRemoveFile:
		err = removeUnlessAliased(s.cluster.State(), c.Path)
	case opCompare:
		got.Fingerprint, err = sharedIdentity(c.Path)
	case opProgress:
		if job, running := s.jobs.Load(c.Job); running {
			got, _ = job.(answer)
		}
	default:
		err = fmt.Errorf("node %s does not know the operation %q; upgrade it", s.name, c.Op)
	}
	return got, err
}
