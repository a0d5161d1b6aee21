package cluster

import (
	"context"
	"crypto/rand"
	"path/filepath"

	"github.com/hashicorp/raft"
	"go.uber.org/zap"

	"github.com/cardd/cardd/internal/api"
	"github.com/cardd/cardd/internal/catalog"
)

// lostTerms is more terms than a survivor's catalog can have missed.
const lostTerms = 1 << 20

// Recover makes a stopped node the only voter of its cluster, and keeps its
// catalog. The other nodes can rejoin only with empty data directories.
func Recover(dataDir, name string) error {
	nothing := api.Errorf(api.ErrInvalid, "%s holds no catalog; run this on a node that was part of the cluster", dataDir)
	if !exists(filepath.Join(storeDir(dataDir), "raft.db")) {
		return nothing
	}
	log := (&libraryLog{log: zap.NewNop()}).forRaft()
	s, err := openStore(dataDir, name, log)
	if err != nil {
		return err
	}
	defer s.close()
	if last, err := s.db.LastIndex(); err != nil {
		return err
	} else if snapshots, _ := s.snapshots.List(); last == 0 && len(snapshots) == 0 {
		return nothing
	}
	r, err := openReplica(s.dir, &signal{}, zap.NewNop())
	if err != nil {
		return err
	}
	defer r.close()
	// The new group comes first: from here on no old voter is listened to, even
	// if the rest is interrupted.
	if err := s.amend(func(id *identity) { id.Name, id.Group, id.Recovered = name, rand.Text(), true }); err != nil {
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
	err := r.update(ctx, func(tx *catalog.Tx) error {
		for _, volume := range r.State().Volumes {
			if !volume.ReadOnly {
				volume.Term, volume.Clean = volume.Term+lostTerms, false
				tx.PutVolume(volume)
			}
		}
		return nil
	})
	if err != nil {
		return err
	}
	return r.store.amend(func(id *identity) { id.Recovered = false })
}
