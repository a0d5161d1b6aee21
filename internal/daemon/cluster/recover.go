package cluster

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"maps"
	"slices"

	"github.com/hashicorp/raft"
	"go.uber.org/zap"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/leaf/wake"
)

// lostTerms is more terms than a survivor's catalog can have missed.
const lostTerms = 1 << 20

// Recover makes a stopped node the only voter of its cluster, and keeps its
// catalog. The other nodes can rejoin only with empty data directories.
func Recover(dataDir, name string) error {
	nothing := api.Errorf(api.ErrInvalid, "%s holds no catalog; run this on a node that was part of the cluster", dataDir)
	if !exists(storeDir(dataDir)) {
		return nothing
	}
	log := (&libraryLog{log: zap.NewNop()}).forRaft()
	s, err := lockStore(dataDir, log)
	if err != nil {
		return err
	}
	defer s.close()
	found, err := s.survey()
	if err != nil {
		return err
	}
	if found.damage != nil || found.snapshot == nil && len(found.contents.Entries()) == 0 {
		state, _, err := s.salvage(found)
		if err != nil {
			return err
		} else if state.Revision == 0 {
			return nothing
		}
		found.identity.Name, found.identity.Recovered, found.identity.Place = name, true, ""
		if err := s.startOver(found, name, state); err != nil {
			return err
		}
		return s.open(found, name)
	}
	if err := s.open(found, name); err != nil {
		return err
	}
	s.db.Abandon() // a disk that fails is an error here, and nothing to wait for
	r, err := openReplica(s.dir, &wake.Signal{}, zap.NewNop())
	if err != nil {
		return err
	}
	defer r.close()
	// The new group comes first: from here on no old voter is listened to, even
	// if the rest is interrupted.
	if err := s.amend(func(id *identity) {
		id.Name, id.Group, id.Recovered, id.Healed, id.Place = name, rand.Text(), true, false, ""
	}); err != nil {
		return err
	}
	self := raft.Server{ID: raft.ServerID(s.instance), Address: raft.ServerAddress(name)}
	_, transport := raft.NewInmemTransport(self.Address)
	return raft.RecoverCluster(raftConfig(s.instance, newTiming(0), log), r, s.db, s.db, s.snapshots, transport,
		raft.Configuration{Servers: []raft.Server{self}})
}

// skipLostTerms finishes a recovery. The survivor may have missed terms whose
// blocks are still on cache disks, and would match if a number came up again.
func (r *reign) skipLostTerms(ctx context.Context) error {
	if !r.store.self().Recovered {
		return nil
	}
	for names := slices.Sorted(maps.Keys(r.State().Volumes)); len(names) > 0; {
		err := r.update(ctx, func(tx *catalog.Tx) error {
			for size := 0; size < maxChange/2 && len(names) > 0; names = names[1:] {
				if volume := tx.Volumes[names[0]]; !volume.ReadOnly {
					volume.Term, volume.Clean = volume.Term+lostTerms, false
					tx.PutOwnership(volume.Name, volume.Ownership)
					encoded, _ := json.Marshal([]any{volume, tx.SnapshotsOf(volume)}) // format 1 repeats all this
					size += len(encoded)
				}
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	return r.store.amend(func(id *identity) { id.Recovered = false })
}
