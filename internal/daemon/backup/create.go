package backup

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/cardd/cardd/internal/leaf/fault"
)

const (
	maxRuns = 4
	// tidyPatience bounds the clearing up after a failure.
	tidyPatience = 2 * time.Second
)

var errRevoked = fault.Errorf(fault.ErrConflict, "the backup was deleted while it was being made")

// Create makes a backup, or resumes one. With a base it reads only what
// changed. If that base is gone or damaged, it reads everything.
func (r *Repository) Create(ctx context.Context, info Info, source Source, base *Info, progress Progress) (made Info, err error) {
	info.Size = source.Size()
	if info.Volume == "" || info.Snapshot == "" || info.Layer == "" || info.Size > chunksUnder(rootLevel)*chunkSize {
		return Info{}, fault.Errorf(fault.ErrInvalid, "a backup needs a volume, a snapshot and a layer, and has at most 64 PiB")
	}
	standAlone := false
	for range maxRuns {
		v, runs, failure := r.describe(ctx)
		if failure != nil {
			return Info{}, failure
		}
		m := &maker{repository: r, reader: v.reader(), info: info, source: source, progress: progress, standAlone: standAlone}
		made, err = m.make(ctx, runs, base)
		if isDamage(err) && !standAlone && m.shares.Load() {
			r.log.Warn("an earlier backup is damaged, so this one shares nothing with it", zap.String("backup", info.Name()), zap.Error(err))
			standAlone = true
		} else if !errors.Is(err, errRevoked) {
			break
		}
	}
	return made, err
}

// maker is one run of Create.
type maker struct {
	*reader
	repository *Repository
	info       Info
	source     Source
	progress   Progress
	// standAlone says to use nothing of other backups.
	standAlone bool

	id runID
	// previous is the backup that this one is most like, if any. With hasBase, the source knows how they differ.
	previous *run
	hasBase  bool
	others   *finder
	resumed  []*resumption
	// shares is set once it has pinned another run.
	shares atomic.Bool
}

func (m *maker) make(ctx context.Context, runs []*run, base *Info) (Info, error) {
	twin, err := m.twin(runs)
	if err == nil {
		err = m.writeKey(ctx)
	}
	if err != nil {
		return Info{}, err
	}
	if twin != nil {
		m.letGo(ctx, nil, m.supersede(ctx, runs, twin.id))
		return twin.Info, nil
	}
	m.id = nextRunID(runs)
	m.info.ID, m.info.Created = m.id.String(), time.Now().UTC()
	if err := m.writeRecord(ctx, m.id.record(startedRecord), record{Info: m.info}); err != nil {
		return Info{}, err
	}
	root, err := m.upload(ctx, runs, base)
	if err != nil {
		m.giveUp(ctx)
		return Info{}, err
	}
	bases, err := m.publish(ctx, root)
	if err != nil {
		return Info{}, err
	}
	m.letGo(ctx, bases, m.supersede(ctx, runs, m.id))
	return m.info, nil
}

// twin returns the whole backup of this name and content, if there is one.
func (m *maker) twin(runs []*run) (found *run, err error) {
	for _, r := range runs {
		switch {
		case !r.whole() || r.Info.Name() != m.info.Name():
		case !r.Info.sameContent(m.info):
			return nil, fault.Errorf(fault.ErrExists, "the store has a backup %s of other content; delete it with `cardd backup delete`, or give the snapshot another name", m.info.Name())
		case r.sound():
			found = r
		}
	}
	return found, nil
}

// upload does all that comes before the manifest.
func (m *maker) upload(ctx context.Context, runs []*run, base *Info) (root link, err error) {
	if err := m.chooseBases(ctx, runs, base); err != nil {
		return link{}, err
	}
	if root, err = m.copy(ctx); err != nil {
		return link{}, err
	}
	if err := cmp.Or(m.checkPresent(ctx), m.checkTree(ctx, root)); err != nil {
		return link{}, err
	}
	if runs, err = m.describe(ctx); err == nil {
		_, err = m.twin(runs)
	}
	if err == nil {
		err = m.source.Confirm(ctx)
	}
	return root, err
}

// checkTree looks for damage in what the tree has of other runs, and for what a careless server has lost.
func (m *maker) checkTree(ctx context.Context, root link) error {
	if !m.shares.Load() && m.store.ReplacesWhole() {
		return nil
	}
	found := m.checkPacks(ctx, root)
	if !isDamage(found) {
		return found
	}
	if now, err := m.look(ctx, m.id); err != nil || !now.started {
		return cmp.Or(err, errRevoked)
	}
	return cmp.Or(m.noteDamage(ctx, m.id), found)
}

func (m *maker) chooseBases(ctx context.Context, runs []*run, base *Info) (err error) {
	m.others = newFinder(m)
	trusted := trustedFrom(runs)
	for _, r := range slices.Backward(runs) {
		if r.id.before(trusted) {
			break
		}
		if r.whole() && r.damage == nil && !m.standAlone {
			m.others.backups = append(m.others.backups, r)
		}
		if r.unfinished() && (r.Info.Layer == m.info.Layer || r.Info.VolumeID == m.info.VolumeID) {
			if err := m.resume(ctx, r.id); err != nil {
				return err
			}
		}
	}
	for i, suits := range []func(Info) bool{
		func(other Info) bool { return base != nil && other.ID == base.ID },
		func(other Info) bool { return other.Layer == m.info.Layer },
		func(other Info) bool { return other.VolumeID == m.info.VolumeID },
	} {
		if at := slices.IndexFunc(m.others.backups, func(r *run) bool { return suits(r.Info) }); at >= 0 {
			if kept, err := m.others.keep(ctx, m.others.backups[at]); kept || err != nil {
				m.previous, m.hasBase = m.others.backups[at], i == 0
				return err
			}
		}
	}
	return nil
}

// pin tells deleters to keep what this run may use of another. It returns that
// run as it is afterwards, and only what that shows is safe to use.
func (m *maker) pin(ctx context.Context, other runID, what record) (*run, error) {
	m.shares.Store(true)
	if err := m.writeRecord(ctx, m.id.record(baseRecord+other.String()), what); err != nil {
		return nil, err
	}
	return m.look(ctx, other)
}

// publish returns the runs that were pinned.
func (m *maker) publish(ctx context.Context, root link) (bases []runID, err error) {
	m.info.Data, m.info.Created = min(root.blocks*blockSize, m.info.Size), time.Now().UTC()
	if err := m.writeRecord(ctx, m.id.record(manifestRecord), record{Info: m.info, Root: root}); err != nil {
		return nil, err
	}
	now, err := m.look(ctx, m.id)
	if err == nil && (now.revoked || !now.whole()) {
		err = errRevoked
	}
	return now.bases, err
}

// giveUp lets go of other backups, and leaves only packs to resume from. What
// it cannot remove now goes when the run is superseded or abandoned.
func (m *maker) giveUp(ctx context.Context) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), tidyPatience)
	defer cancel()
	if m.info.Stored == 0 {
		_ = m.store.Delete(ctx, m.id.record(startedRecord))
	}
	if now, err := m.look(ctx, m.id); err == nil {
		for _, other := range now.bases {
			_ = m.store.Delete(ctx, m.id.record(baseRecord+other.String()))
		}
	}
}

// supersede ends the earlier attempts at a backup that is now whole.
func (m *maker) supersede(ctx context.Context, runs []*run, whole runID) (anyEnded bool) {
	for _, r := range runs {
		if !r.started || !r.id.before(whole) || !m.info.replaces(r.Info) {
			continue
		}
		var err error
		if !r.manifest {
			anyEnded, err = true, m.revoke(ctx, r.id)
		} else if len(r.holds) == 0 && !r.sound() && m.info.sameBackup(r.Info) {
			anyEnded, err = true, m.store.Delete(ctx, r.id.record(startedRecord))
		}
		if err != nil {
			m.repository.log.Warn("an earlier attempt at a backup stays until a later deletion", zap.String("backup", m.info.Name()), zap.Error(err))
		}
	}
	return anyEnded
}

// letGo removes the pins, and frees what runs that are over have left.
func (m *maker) letGo(ctx context.Context, bases []runID, anyOver bool) {
	var err error
	for i := 0; i < len(bases) && err == nil; i++ {
		var now *run
		if now, err = m.look(ctx, bases[i]); err == nil {
			anyOver, err = anyOver || !now.started, m.store.Delete(ctx, m.id.record(baseRecord+bases[i].String()))
		}
	}
	if err == nil && anyOver {
		err = m.repository.sweep(ctx, m.vault)
	}
	if err != nil {
		m.repository.log.Warn("unused data stays in the backup store until the next deletion", zap.Error(err))
	}
}
