// Package manage carries out what operators ask of volumes. It checks each
// request against the catalog, and runs it on the node that must do the work.
package manage

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/cardd/cardd/conf"
	"github.com/cardd/cardd/coop"
	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/daemon/cluster"
	"github.com/cardd/cardd/internal/daemon/layer"
	"github.com/cardd/cardd/internal/daemon/peer"
	"github.com/cardd/cardd/internal/daemon/pool"
	"github.com/cardd/cardd/internal/daemon/volume"
	"github.com/cardd/cardd/internal/leaf/fault"
	"github.com/cardd/cardd/replication"
)

const catalogTimeout = 10 * time.Second

// Service is the api.Volumes of one node.
type Service struct {
	// Ran, which may be nil, hears how each scheduled "snapshot", "backup" and "expiry" has ended. Set it before RunSchedules.
	Ran func(volume catalog.Volume, work, snapshot string, failure error)

	name    string
	cluster *cluster.Cluster
	peers   peer.Channel
	volumes *volume.Manager
	layers  *layer.Store
	cache   *coop.Cache
	bank    *replication.Bank
	log     *zap.Logger
	places  atomic.Pointer[places]
	config  atomic.Pointer[conf.Config]
	// followed is the pool as Declare last showed it to the catalog.
	followed pool.Mount
	// declared names the volumes of config that Declare is done with.
	declared map[string]bool
	// discarding keeps this node from removing one file twice.
	discarding sync.Mutex
	// bars has the ID of each catalog.Bar whose command runs here.
	bars sync.Map
	// groups has the group snapshots that this node coordinates, by ID.
	groups sync.Map
	counts sealedCounts
	absent absences
	// jobs holds the progress of the long calls that run here for other nodes.
	jobs sync.Map
	// admitted has each *admission that runs here.
	admitted sync.Map
	// transfers counts imports and downloads, and inboxes has the latter by ID.
	transfers atomic.Int32
	inboxes   sync.Map
}

// New returns the service, and answers other nodes' calls with it.
func New(c *conf.Config, members *cluster.Cluster, volumes *volume.Manager, layers *layer.Store, cache *coop.Cache, bank *replication.Bank, log *zap.Logger) *Service {
	s := &Service{
		name: c.Node, cluster: members, peers: members.Peers().Channel(peer.ServiceManage),
		volumes: volumes, layers: layers, cache: cache, bank: bank, log: log,
	}
	s.places.Store(placesOf(c))
	s.config.Store(c)
	members.Peers().Handle(peer.ServiceManage, s.serve, nil)
	return s
}

// update changes the catalog, and then the pool's description. No change of a token follows its revocation.
func (s *Service) update(ctx context.Context, change func(*catalog.Tx) error) error {
	ctx, cancel := context.WithTimeout(ctx, catalogTimeout)
	defer cancel()
	hash := api.CallerOf(ctx).Token
	err := s.cluster.Update(ctx, func(tx *catalog.Tx) error {
		if hash != "" {
			if _, err := validToken(tx.State, hash); err != nil {
				return err
			}
		}
		return change(tx)
	})
	if err == nil {
		s.layers.Describe()
	}
	return Classify(err)
}

// state is the catalog with every change that any node has finished.
func (s *Service) state(ctx context.Context) (*catalog.State, error) {
	ctx, cancel := context.WithTimeout(ctx, catalogTimeout)
	defer cancel()
	err := s.cluster.Sync(ctx)
	return s.cluster.State(), Classify(err)
}

func (s *Service) find(ctx context.Context, name string) (*catalog.State, catalog.Volume, error) {
	state, err := s.state(ctx)
	if err != nil {
		return nil, catalog.Volume{}, err
	}
	record, err := volumeIn(visible(ctx, state), name)
	return state, record, err
}

func (s *Service) findWritable(ctx context.Context, name string) (*catalog.State, catalog.Volume, error) {
	state, record, err := s.find(ctx, name)
	if err == nil {
		_, err = writableIn(state, name)
	}
	return state, record, err
}

func writableIn(state *catalog.State, name string) (catalog.Volume, error) {
	record, err := volumeIn(state, name)
	if err == nil && record.ReadOnly {
		err = api.Errorf(api.ErrInvalid, "volume %s is read-only; this works on a writable volume, such as a clone of it", name)
	}
	return record, err
}

func volumeIn(state *catalog.State, name string) (catalog.Volume, error) {
	record, exists := state.Volumes[name]
	if !exists && len(state.Namesakes(name)) > 0 {
		return record, api.Errorf(api.ErrNotFound, "there is no volume %q, only snapshots of a deleted one; `cardd snapshot list %[1]s` shows them", name)
	} else if !exists {
		return record, api.Errorf(api.ErrNotFound, "there is no volume %q; `cardd volume list` shows them", name)
	}
	return record, nil
}

// Set changes a volume's settings.
func (s *Service) Set(ctx context.Context, name string, change func(*conf.Settings) error) (api.Volume, error) {
	if err := s.checkOneInitiator(ctx, name, change); err != nil {
		return api.Volume{}, err
	}
	caller := api.CallerOf(ctx)
	err := s.update(ctx, func(tx *catalog.Tx) error {
		record, err := volumeIn(tx.Within(caller.Scope), name)
		if err != nil {
			return err
		}
		settings, was := &record.Settings, record.Settings.CHAP
		*settings = copySettings(*settings)
		if err := change(settings); err != nil {
			return api.Errorf(api.ErrInvalid, "%w", err)
		}
		if err := checkSettings(*settings, was); err != nil {
			return api.Errorf(api.ErrInvalid, "%w", err)
		}
		if err := cmp.Or(checkInScope(caller, settings.Labels), checkStorable(tx.State, *settings, record.ReadOnly), s.checkBackable(settings.Schedules, tx.Volumes[name].Settings.Schedules)); err != nil {
			return err
		}
		return tx.Provision(record)
	})
	return s.settled(ctx, name, err)
}

// checkSettings lets a volume that has lost its secret change in all else, and stay closed.
func checkSettings(settings conf.Settings, was *conf.CHAP) error {
	switch {
	case !catalog.LacksSecret(was):
	case settings.CHAP == nil:
		return errors.New("the volume was adopted without its CHAP secret, and stays closed until it gets a new one; give that first, with --chap-secret-file")
	case *settings.CHAP == *was:
		settings.CHAP = nil
	}
	return settings.Validate()
}

// settled ends a change: it gives the volume a moment to act on it, and describes it.
func (s *Service) settled(ctx context.Context, name string, err error) (api.Volume, error) {
	if err != nil {
		return api.Volume{}, err
	}
	waiting, cancel := context.WithTimeout(ctx, 3*time.Second)
	defer cancel()
	_, _ = s.atOwner(waiting, call{Op: opSettle, Volume: name}, nil) // the description says if it is offline
	return s.Show(ctx, name)
}

// Resize grows a volume.
func (s *Service) Resize(ctx context.Context, name string, size int64) (api.Volume, error) {
	_, record, err := s.findWritable(ctx, name)
	size = int64(conf.Size(size).ForSector(record.SectorSize))
	switch {
	case err != nil:
	case size < record.Size:
		err = api.Errorf(api.ErrInvalid, "volume %s has %s, and shrinking it to %s would lose data; give a larger size", name, conf.Size(record.Size), conf.Size(size))
	default:
		if err = checkSize(size, record.SectorSize); err == nil {
			_, err = s.atOwner(ctx, call{Op: opResize, Volume: name, Size: size}, nil)
		}
	}
	return s.settled(ctx, name, err)
}

// Move gives a volume another owner.
func (s *Service) Move(ctx context.Context, name, node string, pin bool) (api.Volume, error) {
	state, record, err := s.findWritable(ctx, name)
	if err != nil {
		return api.Volume{}, err
	}
	to, err := nodeIn(state, node)
	switch only := state.Layers[record.Top].DiskNode; {
	case err != nil:
	case only != "" && only != node:
		err = api.Errorf(api.ErrConflict, "volume %s stays on its disk node %s", name, only)
	case !to.Live:
		err = api.Errorf(api.ErrConflict, "node %s is down; start it or choose another", node)
	case to.Draining:
		err = api.Errorf(api.ErrConflict, "node %s is drained; undo that with `cardd node drain --undo`", node)
	default:
		_, err = s.atOwner(ctx, call{Op: opMove, Volume: name, Node: node, Pin: pin}, nil)
	}
	return s.settled(ctx, name, err)
}

// Export writes a volume or a snapshot to a new file.
func (s *Service) Export(ctx context.Context, source, path, format string, progress api.Progress) error {
	name, snapshot, _ := strings.Cut(source, "@")
	format, err := checkFormat(format)
	if err == nil && scoped(ctx) {
		return s.refuseExport(ctx, source)
	}
	if err == nil {
		err = s.allowExport(path)
	}
	var state *catalog.State
	if err == nil {
		state, err = s.state(ctx)
	}
	if err == nil && state.HasFile(catalog.Layer{Backend: path}) { // even if it is missing now
		err = api.Errorf(fault.ErrExists, "%s exists as a layer of a volume; choose another path", path)
	}
	if err == nil {
		_, err = s.atReader(ctx, call{Op: opExport, Volume: name, Snapshot: snapshot, Path: path, Format: format}, progress)
	}
	return err
}

// Verify compares every byte of a volume's sealed layers with their digests.
func (s *Service) Verify(ctx context.Context, name string, progress api.Progress) error {
	state, record, err := s.find(ctx, name)
	switch {
	case err != nil:
		return err
	case !state.Upgraded():
		return errUpgrade(api.ErrConflict, "digests cannot be stored")
	case len(state.Chain(record.Top)) == 1 && len(state.SnapshotsOf(record)) == 0 && !record.ReadOnly:
		return api.Errorf(api.ErrInvalid, "volume %s has no layer that never changes; this works on a read-only volume, a clone or a volume with snapshots", name)
	}
	return Classify(s.volumes.Verify(ctx, name, progress))
}

// Hint queues ranges for prefetch. One bad range refuses them all.
func (s *Service) Hint(ctx context.Context, name string, ranges []api.Range) (accepted int, err error) {
	_, record, err := s.find(ctx, name)
	if err == nil {
		err = checkCached(record)
	}
	if err != nil {
		return 0, err
	}
	for i, r := range ranges {
		if err := checkRange(r, record); err != nil {
			return 0, api.Errorf(api.ErrInvalid, "range %d: %w", i+1, err)
		}
	}
	for part := range slices.Chunk(ranges, 32768) {
		got, err := s.atOwner(ctx, call{Op: opHint, Volume: name, Ranges: part}, nil)
		if accepted += got.Accepted; err != nil || got.Accepted < len(part) {
			return accepted, err
		}
	}
	return accepted, nil
}

// Warm loads a volume into the cluster's cache.
func (s *Service) Warm(ctx context.Context, name string, what api.Warm, progress api.Progress) error {
	_, record, err := s.find(ctx, name)
	if err == nil {
		err = checkCached(record)
	}
	switch {
	case err != nil:
	case what.Range != nil && what.Profile:
		err = api.Errorf(api.ErrInvalid, "give a range or the profile, not both")
	case what.Range != nil:
		err = checkRange(*what.Range, record)
	}
	if err == nil {
		_, err = s.atOwner(ctx, call{Op: opWarm, Volume: name, Warm: what}, progress)
	}
	return err
}

func checkCached(record catalog.Volume) error {
	if record.Settings.Policy == "none" {
		return api.Errorf(api.ErrInvalid, "volume %s has policy none, so nothing of it is cached; set another policy first", record.Name)
	}
	return nil
}

func checkRange(r api.Range, record catalog.Volume) error {
	if r.Offset < 0 || r.Length <= 0 || r.Offset > record.Size-r.Length {
		return api.Errorf(api.ErrInvalid, "%d bytes at offset %d do not lie within the %d bytes of volume %s", r.Length, r.Offset, record.Size, record.Name)
	}
	return nil
}

// DropCache empties every node's cache of one volume, or of all.
func (s *Service) DropCache(ctx context.Context, name string) error {
	state, err := s.state(ctx)
	if err == nil && name != "" {
		_, err = volumeIn(visible(ctx, state), name)
	} else if err == nil && scoped(ctx) {
		err = errScoped(ctx, "drop the whole cache; name a volume")
	}
	if err != nil {
		return err
	}
	for _, node := range state.Nodes {
		if !node.Live && node.Name != s.name {
			return api.Errorf(api.ErrConflict, "node %s is down, and would come back with what its cache disk holds; start it, or take it out with `cardd node remove %[1]s`", node.Name)
		}
	}
	_, failures := s.atAll(ctx, call{Op: opDropCache, Volume: name})
	return errors.Join(failures...)
}
