package cluster

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"sync"

	"go.uber.org/zap"
	"golang.org/x/sync/errgroup"

	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/daemon/peer"
	"github.com/cardd/cardd/internal/leaf/fault"
	"github.com/cardd/cardd/internal/leaf/wake"
)

const (
	maxKeys     = 8
	maxLineage  = 1024
	keyFileMode = 0o600
)

func readKeyFile(path string) (key peer.Key, err error) {
	text, err := os.ReadFile(path)
	if err != nil {
		return key, &ConfigError{"cluster.key_file", fmt.Errorf("%w; copy it from another node, or make one with `cardd keygen`", err)}
	}
	if key, err = peer.ParseKey(string(text)); err != nil {
		return key, &ConfigError{"cluster.key_file", fmt.Errorf("%s is %w", path, err)}
	}
	return key, nil
}

func fingerprint(key peer.Key) string {
	sum := sha256.Sum256(append([]byte("cardd key fingerprint"), key[:]...))
	return hex.EncodeToString(sum[:8])
}

// keyring is stored once a rotation has begun.
type keyring struct {
	// Keys are all accepted, and the first is used.
	Keys []peer.Key `json:"keys"`
	// Lineage has the fingerprints of the keys that led here. While the key file
	// holds one of them the ring overrides it; any other key was put there on
	// purpose, and overrides the ring.
	Lineage []string `json:"lineage"`
}

type keyStep string

// Every node finishes a step before any starts the next, so any two nodes
// always accept each other.
const (
	stepAccept keyStep = "accept"
	stepUse    keyStep = "use"
	stepRetire keyStep = "retire"
)

func (k keyring) after(step keyStep, key peer.Key) (keyring, error) {
	others := slices.DeleteFunc(slices.Clone(k.Keys), func(other peer.Key) bool { return other == key })
	known := len(others) < len(k.Keys)
	switch {
	case step == stepAccept && known:
	case step == stepAccept && len(k.Keys) >= maxKeys:
		return k, errors.New("too many unfinished rotations; repeat one of them with the same key")
	case step == stepAccept:
		k.Keys = append(others, key)
		k.Lineage = append(slices.Clone(k.Lineage[max(0, len(k.Lineage)-maxLineage):]), fingerprint(key))
	case step == stepUse && known:
		k.Keys = append([]peer.Key{key}, others...)
	case step == stepRetire && k.Keys[0] == key:
		k.Keys = []peer.Key{key}
	default:
		return k, errors.New("it missed an earlier step")
	}
	return k, nil
}

type keys struct {
	mu   sync.Mutex
	ring keyring
}

func (k *keys) load(s *store, fromFile peer.Key) error {
	if err := s.get(recordKeys, &k.ring); err != nil {
		return err
	}
	if !slices.Contains(k.ring.Lineage, fingerprint(fromFile)) {
		k.ring = keyring{Keys: []peer.Key{fromFile}, Lineage: []string{fingerprint(fromFile)}}
	}
	return nil
}

func (c *Cluster) keyStep(r request) error {
	key, err := peer.ParseKey(r.Key)
	if err != nil {
		return err
	}
	c.keys.mu.Lock()
	defer c.keys.mu.Unlock()
	// This keeps a deposed leader's rotation from crossing its successor's.
	if r.RaftTerm < c.raft.CurrentTerm() {
		return errors.New("the leader changed")
	}
	ring, err := c.keys.ring.after(r.Step, key)
	if err != nil {
		return err
	}
	if err := c.store.put(recordKeys, ring); err != nil {
		return err
	}
	c.keys.ring = ring
	if err := c.peers.SetKeys(ring.Keys); err != nil {
		return err
	}
	if r.Step == stepRetire {
		c.log.Info("the cluster key was rotated")
		if err := rewriteKeyFile(c.config.KeyFile, key); err != nil {
			c.log.Warn("the key file still holds the old key; the new one is kept in the data directory", zap.Error(err))
		}
	}
	return nil
}

func rewriteKeyFile(path string, key peer.Key) error {
	path, err := filepath.EvalSymlinks(path)
	if err != nil {
		return err
	}
	text := []byte(peer.FormatKey(key) + "\n")
	if replaceFile(path, text, keyFileMode) == nil {
		return nil
	}
	// The file may be writable where its directory is not, as with a bind mount.
	file, err := os.OpenFile(path, os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	_, err = file.Write(text)
	return errors.Join(err, file.Truncate(int64(len(text))), file.Sync(), file.Close())
}

// RotateKey moves every node to a new key, without downtime. If it fails the
// cluster keeps working, and repeating it finishes the job.
func (c *Cluster) RotateKey(ctx context.Context, key string) error {
	if c.alone() {
		return api.Errorf(api.ErrInvalid, "this node runs alone and has no cluster key")
	}
	parsed, err := peer.ParseKey(key)
	if err != nil {
		return api.Errorf(api.ErrInvalid, "%w", err)
	}
	return c.insist(ctx, request{Op: opRotate, Key: peer.FormatKey(parsed)})
}

func (r *reign) rotateKey(ctx context.Context, key string) error {
	if err := r.reshaping.Acquire(ctx, 1); err != nil {
		return err
	}
	defer r.reshaping.Release(1)
	members := r.Members()
	everywhere := func(q request) error {
		ctx, cancel := context.WithTimeout(ctx, 3*r.timing.Call)
		defer cancel()
		var calls errgroup.Group
		for _, m := range members {
			calls.Go(func() error {
				if _, err := r.ask(ctx, m.Name, q); err != nil {
					return fmt.Errorf("node %s: %w", m.Name, err)
				}
				return nil
			})
		}
		return calls.Wait()
	}
	if err := everywhere(request{Op: opRaftTerm}); err != nil {
		return fault.Errorf(fault.ErrRefused, "a node that is down would be locked out (%v); start it or use `cardd node remove`, then rotate again", err)
	}
	for _, step := range []keyStep{stepAccept, stepUse, stepRetire} {
		if step == stepRetire {
			wake.Pause(ctx, nil, 2*r.timing.tick) // for messages already sent under the old key
		}
		if err := everywhere(request{Op: opKey, Step: step, Key: key, RaftTerm: r.raftTerm}); err != nil {
			if !r.leads(r.raftTerm) {
				return errNotLeader
			}
			return fault.Errorf(fault.ErrRefused, "the rotation stopped half way (%v); the cluster still works, so rotate again with the same key", err)
		}
	}
	return nil
}
