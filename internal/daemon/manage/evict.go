package manage

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"unicode"

	"golang.org/x/sync/errgroup"

	"github.com/cardd/cardd/conf"
	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/leaf/fault"
	"github.com/cardd/cardd/internal/leaf/wake"
)

const maxInitiatorName = 223

// Evict ends a volume's sessions, or only those of initiator, and returns once none
// of their writes can land. That initiator, or else the holder, stays out until Readmit.
func (s *Service) Evict(ctx context.Context, name, initiator string) (api.Volume, error) {
	var record catalog.Volume
	initiator, err := s.changeAttachment(ctx, name, initiator, func(tx *catalog.Tx, v catalog.Volume, initiator string) error {
		if err := tx.Evict(v, cmp.Or(initiator, v.Attachment.Holder)); err != nil {
			return api.Errorf(api.ErrConflict, "%w", err)
		}
		record = tx.Volumes[name]
		return nil
	})
	if err != nil {
		return api.Volume{}, err
	}
	// A free exclusive volume has no session but that of its next holder.
	if record.Exclusive() {
		initiator = cmp.Or(initiator, record.Attachment.Holder)
	}
	if initiator != "" || !record.Exclusive() {
		err = s.finishEviction(ctx, record, initiator)
	}
	if err != nil && record.Evicting() {
		err = fmt.Errorf("%q can start no write, and the volume is freed as soon as its last have ended: %w", record.Attachment.Holder, err)
	}
	return s.settled(ctx, name, err)
}

// Readmit lets an evicted initiator in again.
func (s *Service) Readmit(ctx context.Context, name, initiator string) (api.Volume, error) {
	_, err := s.changeAttachment(ctx, name, initiator, func(tx *catalog.Tx, v catalog.Volume, initiator string) error {
		tx.Readmit(v, initiator)
		return nil
	})
	if err != nil {
		return api.Volume{}, err
	}
	return s.Show(ctx, name)
}

// changeAttachment passes the initiator's name on in the form that logins have.
func (s *Service) changeAttachment(ctx context.Context, name, initiator string, change func(*catalog.Tx, catalog.Volume, string) error) (string, error) {
	if len(initiator) > maxInitiatorName || strings.ContainsFunc(initiator, unicode.IsControl) {
		return "", api.Errorf(api.ErrInvalid, "%.64q is no initiator's name; `cardd volume show %s` lists them", initiator, name)
	}
	initiator, scope := strings.ToLower(initiator), api.CallerOf(ctx).Scope
	return initiator, s.update(ctx, func(tx *catalog.Tx) error {
		record, err := volumeIn(tx.Within(scope), name)
		if err != nil {
			return err
		}
		if !tx.Upgraded() {
			return api.Errorf(api.ErrConflict, "initiators cannot be evicted yet; %w", fault.ErrUpgrade)
		}
		return change(tx, record, initiator)
	})
}

// finishEviction ends the sessions, and then the owner's term: that waits for the
// commands that run, and refuses those that are on their way.
func (s *Service) finishEviction(ctx context.Context, record catalog.Volume, initiator string) error {
	if err := s.endSessions(ctx, record.Name, initiator); err != nil || record.ReadOnly {
		return err
	}
	if _, err := s.atOwner(ctx, call{Op: opRenewTerm, Volume: record.Name}, nil); err != nil || !record.Evicting() {
		return err
	}
	return s.update(ctx, func(tx *catalog.Tx) error {
		if now, exists := tx.VolumeByID(record.ID, record.Name); exists {
			tx.FinishEviction(now, record.Attachment.Holder)
		}
		return nil
	})
}

// endSessions outwaits a node that does not answer, whose sessions end with its lease.
func (s *Service) endSessions(ctx context.Context, name, initiator string) error {
	ctx, cancel := context.WithTimeout(ctx, ownerPatience)
	defer cancel()
	var calls errgroup.Group
	for _, node := range s.cluster.State().Nodes {
		calls.Go(func() (err error) {
			for now := node; now.Live && now.Epoch == node.Epoch; now = s.cluster.State().Nodes[node.Name] {
				_, err = s.at(ctx, node.Name, call{Op: opEndSessions, Volume: name, Name: initiator}, nil)
				if !errors.Is(err, api.ErrUnavailable) || !wake.Pause(ctx, nil, pollInterval) {
					return err
				}
			}
			return nil
		})
	}
	return calls.Wait()
}

// finishEvictions takes up those of this node's volumes whose commands have given up.
func (s *Service) finishEvictions(ctx context.Context) (err error) {
	for name, record := range s.cluster.State().Volumes {
		if record.Evicting() && record.Owner == s.name && s.volumes.Reports(name)[name].Open {
			err = errors.Join(err, s.finishEviction(ctx, record, record.Attachment.Holder))
		}
	}
	return err
}

// checkOneInitiator refuses to make a volume exclusive while several initiators use it.
func (s *Service) checkOneInitiator(ctx context.Context, name string, change func(*conf.Settings) error) error {
	_, record, err := s.find(ctx, name)
	if err != nil || record.Exclusive() {
		return err
	}
	record.Settings = copySettings(record.Settings)
	if valid := change(&record.Settings) == nil; !valid || !record.Exclusive() {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, catalogTimeout)
	defer cancel()
	reports, _ := s.reports(ctx, name) // an initiator at a silent node loses its session instead
	initiators := map[string]bool{}
	for _, report := range reports {
		for _, session := range report[name].Sessions {
			initiators[session.Initiator] = true
		}
	}
	if names := slices.Sorted(maps.Keys(initiators)); len(names) > 1 {
		return api.Errorf(fault.ErrAttached, "volume %s is attached by %q and by %q; log all initiators but one out before you make it exclusive", name, names[0], names[1])
	}
	return nil
}
