// Package backup keeps backups of snapshots in an object store, in the format
// of docs/backup-format.md.
//
// Errors have these kinds: fault.ErrUnreachable (backend.ErrUnavailable) if the
// store is out of reach or refuses this node, fault.ErrMedium for a damaged or
// missing object, and fault.ErrNotFound and fault.ErrConflict of a backup.
package backup

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"
	"sync"

	"go.uber.org/zap"
	"golang.org/x/time/rate"

	"github.com/cardd/cardd/conf"
	"github.com/cardd/cardd/internal/daemon/backup/objects"
	"github.com/cardd/cardd/internal/daemon/peer"
	"github.com/cardd/cardd/internal/leaf/fault"
	"github.com/cardd/cardd/internal/leaf/text"
)

const (
	keyFolder = "keys/"
	paceStep  = 64 << 10
)

// Repository is the backups in one store. It is safe for concurrent use.
type Repository struct {
	config  conf.Backup
	log     *zap.Logger
	store   objects.Store
	limiter *rate.Limiter
	// life ends the reads of images.
	life    context.Context
	end     context.CancelFunc
	chunks  chunkCache
	wasUsed func() bool

	mu    sync.Mutex
	vault *vault
}

// vault is the store under one key.
type vault struct {
	url       string
	store     objects.Store
	keys      *keys
	manifests *memo[runID, record]
	// forImages is shared, so that their memory has one bound.
	forImages *reader
}

// Open does no I/O.
func Open(config conf.Backup, log *zap.Logger) *Repository {
	r := &Repository{config: config, log: log, wasUsed: func() bool { return false }}
	r.life, r.end = context.WithCancel(context.Background())
	if config.Bandwidth > 0 {
		r.limiter = rate.NewLimiter(rate.Limit(config.Bandwidth), max(paceStep, int(config.Bandwidth/20)))
	}
	r.store = objects.Open(config, r.Pace)
	return r
}

// Close ends the reads of images, and drops idle connections.
func (r *Repository) Close() {
	r.end()
	r.store.Close()
}

// Pace waits until the bandwidth limit allows n more bytes. An Image is not
// limited, so whoever copies one in the background calls this.
func (r *Repository) Pace(ctx context.Context, n int) (err error) {
	for ; r.limiter != nil && n > 0 && err == nil; n -= paceStep {
		err = r.limiter.WaitN(ctx, min(n, paceStep))
	}
	return err
}

// unlock is tryKey for a store that must not have vanished.
func (r *Repository) unlock(ctx context.Context) (v *vault, isNew bool, err error) {
	if v, isNew, err = r.tryKey(ctx); err == nil && isNew && r.wasUsed() {
		err = v.checkPresent(ctx)
	}
	return v, isNew, err
}

// tryKey reads the key, and holds it against the store's. A new store has none.
func (r *Repository) tryKey(ctx context.Context) (v *vault, isNew bool, err error) {
	secret, err := text.ReadSecret(r.config.KeyFile)
	if err != nil {
		return nil, false, fault.Errorf(fault.ErrUnreachable, "backup.key_file: %w", err)
	}
	master, err := peer.ParseKey(secret)
	if err != nil {
		return nil, false, fault.Errorf(fault.ErrUnreachable, "%s holds no key, which is 32 bytes in base64; copy it from where it is kept, or for a new store write one with `cardd keygen`", r.config.KeyFile)
	}
	r.mu.Lock()
	if r.vault == nil || r.vault.keys.master != master {
		r.vault = &vault{url: r.config.URL, store: r.store, keys: deriveKeys(master), manifests: newMemo[runID](16<<10, one[record])}
		r.vault.forImages = r.vault.reader()
	}
	v = r.vault
	r.mu.Unlock()

	ids, err := v.keyIDs(ctx)
	if err == nil && len(ids) > 0 && !slices.Contains(ids, v.keys.id) {
		err = r.wrongKey()
	}
	return v, len(ids) == 0, err
}

func (r *Repository) wrongKey() error {
	return fault.Errorf(fault.ErrUnreachable, "wrong key: the backups in %s were made with another key than the one in %s; put theirs there, or give backup.url a new prefix", r.config.URL, r.config.KeyFile)
}

func (v *vault) keyObject() string { return keyFolder + v.keys.id }

// get is the store's, with a missing object as damage.
func (v *vault) get(ctx context.Context, name string, off int64, p []byte) ([]byte, error) {
	data, err := v.store.Get(ctx, name, off, p)
	if errors.Is(err, objects.ErrMissing) && strings.HasPrefix(name, packFolder) {
		// The whole store may be away, or have come back just now.
		if err = v.checkPresent(ctx); err == nil {
			data, err = v.store.Get(ctx, name, off, p)
		}
	}
	if errors.Is(err, objects.ErrMissing) {
		err = &damage{name, isMissing}
	}
	return data, err
}

// Check reports whether the store answers, and takes the credentials and the key.
func (r *Repository) Check(ctx context.Context) error {
	_, _, err := r.unlock(ctx)
	return err
}

func (r *Repository) describe(ctx context.Context) (*vault, []*run, error) {
	v, isNew, err := r.unlock(ctx)
	if err != nil {
		return nil, nil, err
	}
	runs, err := r.describeWith(ctx, v, isNew)
	return v, runs, err
}

func (r *Repository) describeWith(ctx context.Context, v *vault, isNew bool) ([]*run, error) {
	runs, err := v.describe(ctx)
	// A store that has lost its key's object must not take another key.
	if err == nil && isNew && slices.ContainsFunc(runs, (*run).whole) && !slices.ContainsFunc(runs, func(r *run) bool { return r.Info.Volume != "" }) {
		err = r.wrongKey()
	}
	return runs, err
}

func (r *run) described() Info {
	info := r.Info
	if info.ID = r.id.String(); r.damage != nil {
		info.Damage = r.damage.Error()
	} else if r.failed {
		info.Damage = "damaged: it has failed `cardd backup verify`"
	}
	return info
}

// List returns the whole backups, oldest first.
func (r *Repository) List(ctx context.Context) (all []Info, err error) {
	_, runs, err := r.describe(ctx)
	if err != nil {
		return nil, err
	}
	// Two nodes may have made the same backup at once.
	seen := map[[2]string]bool{}
	for _, run := range slices.Backward(runs) {
		key := [2]string{run.Info.Name(), run.Info.Layer}
		if run.whole() && !seen[key] {
			all, seen[key] = append(all, run.described()), true
		}
	}
	slices.Reverse(all)
	return all, nil
}

// Find returns a whole backup, or fault.ErrNotFound.
func (r *Repository) Find(ctx context.Context, volume, snapshot string) (Info, error) {
	_, runs, err := r.describe(ctx)
	if err != nil {
		return Info{}, err
	}
	name, why := Info{Volume: volume, Snapshot: snapshot}.Name(), "; `cardd backup list` shows those there are"
	for _, run := range slices.Backward(runs) {
		switch {
		case run.whole() && run.Info.Volume == "":
			why = ", unless it is the one whose name is lost: " + run.damage.Error()
		case run.Info.Name() != name:
		case run.whole():
			return run.described(), nil
		case run.started:
			why = ": it is not finished, or its object " + run.id.record(manifestRecord) + " is missing"
		default:
			why = ": it is being deleted, or its object " + run.id.record(startedRecord) + " is missing"
		}
	}
	return Info{}, fault.Errorf(fault.ErrNotFound, "there is no backup %s%s", name, why)
}

// open reads a backup's manifest from the store.
func (r *Repository) open(ctx context.Context, id string) (v *vault, run runID, manifest record, err error) {
	run, ok := parseRunID(id)
	if !ok {
		return nil, run, manifest, fault.Errorf(fault.ErrInvalid, "%.80q is not the ID of a backup", id)
	}
	if v, _, err = r.unlock(ctx); err == nil {
		manifest, err = v.readRecord(ctx, run.record(manifestRecord))
	}
	if isAbsence(err) {
		err = cmp.Or(v.checkPresent(ctx), err)
	}
	return v, run, manifest, err
}
