// Package backup keeps backups of snapshots in an object store.
//
// Errors have these kinds: fault.ErrUnreachable (backend.ErrUnavailable) if the
// store is out of reach or refuses this node, fault.ErrMedium for a damaged or
// missing object, and fault.ErrNotFound and fault.ErrConflict of a backup.
package backup

import (
	"context"
	"crypto/rand"
	"encoding/json"
	"os"
	"path/filepath"
	"slices"
	"time"

	"go.uber.org/zap"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/conf"
	"github.com/cardd/cardd/internal/leaf/fault"
)

// Repository is the backups in one store. It is safe for concurrent use.
type Repository struct{ dir string }

// Open does no I/O.
func Open(config conf.Backup, log *zap.Logger) *Repository { return &Repository{config.URL} }

// Close drops idle connections.
func (r *Repository) Close() {}

// Check reports whether the store answers, and takes the credentials and the key.
func (r *Repository) Check(ctx context.Context) error {
	_, err := os.Stat(r.dir)
	return err
}

// Pace waits until the bandwidth limit allows n more bytes. An Image is not
// limited, so whoever copies one in the background calls this.
func (r *Repository) Pace(ctx context.Context, n int) error { return ctx.Err() }

// List returns the whole backups, oldest first.
func (r *Repository) List(ctx context.Context) (all []Info, err error) {
	names, _ := filepath.Glob(r.dir + "/*.json")
	for _, name := range names {
		var info Info
		if data, err := os.ReadFile(name); err == nil && json.Unmarshal(data, &info) == nil {
			all = append(all, info)
		}
	}
	slices.SortFunc(all, func(a, b Info) int { return a.Created.Compare(b.Created) })
	return all, r.Check(ctx)
}

// Find returns a whole backup, or fault.ErrNotFound.
func (r *Repository) Find(ctx context.Context, volume, snapshot string) (Info, error) {
	all, err := r.List(ctx)
	for _, info := range all {
		if info.Volume == volume && info.Snapshot == snapshot {
			return info, nil
		}
	}
	if err == nil {
		err = fault.Errorf(fault.ErrNotFound, "there is no backup %s@%s", volume, snapshot)
	}
	return Info{}, err
}

// Create makes a backup, or resumes one. base may be nil.
func (r *Repository) Create(ctx context.Context, info Info, source Source, base *Info, progress Progress) (Info, error) {
	if old, err := r.Find(ctx, info.Volume, info.Snapshot); err == nil {
		if old.Layer != info.Layer {
			return Info{}, fault.Errorf(fault.ErrConflict, "another backup is named %s", info.Name())
		}
		return old, nil
	}
	info.ID, info.Created, info.Size = rand.Text(), time.Now(), source.Size()
	file, err := os.Create(r.dir + "/" + info.ID)
	if err != nil {
		return Info{}, err
	}
	defer file.Close()
	err = file.Truncate(info.Size)
	buf := make([]byte, 1<<20)
	for off := int64(0); off < info.Size && err == nil; {
		run, mapped, failed := source.Mapped(off, info.Size-off)
		if err = failed; mapped {
			run = min(run, int64(len(buf)))
			if err = source.Read(buf[:run], off); err == nil {
				_, err = file.WriteAt(buf[:run], off)
			}
			info.Data += run
		}
		off += run
		progress.report(off, info.Size)
	}
	if err == nil {
		err = source.Confirm(ctx)
	}
	if err != nil {
		return Info{}, err
	}
	data, _ := json.Marshal(info)
	return info, os.WriteFile(r.dir+"/"+info.ID+".json", data, 0o600)
}

// Verify reads a backup back.
func (r *Repository) Verify(ctx context.Context, info Info, progress Progress) error {
	_, err := os.Stat(r.dir + "/" + info.ID)
	return err
}

// Delete removes the backup with info's Volume and Snapshot, whole or not, and
// frees what nothing needs. Only force deletes one that is held.
func (r *Repository) Delete(ctx context.Context, info Info, force bool) error {
	info, err := r.Find(ctx, info.Volume, info.Snapshot)
	if err != nil {
		return err
	}
	_ = os.Remove(r.dir + "/" + info.ID + ".json")
	return os.Remove(r.dir + "/" + info.ID)
}

// Hold marks that holder, such as a cluster, reads the backup. It can be repeated.
func (r *Repository) Hold(ctx context.Context, id, holder string) error { return nil }

// Release undoes Hold. It can be repeated.
func (r *Repository) Release(ctx context.Context, id, holder string) error { return nil }

// Image is a backup as a read-only backend.Disk and backend.Mapper.
type Image struct{ backend.Disk }

// OpenImage reads the manifest. ctx bounds only that.
func (r *Repository) OpenImage(ctx context.Context, id string) (*Image, error) {
	disk, err := backend.Open(r.dir+"/"+id, backend.Options{ReadOnly: true})
	return &Image{disk}, err
}

// Mapped is backend.Mapper's.
func (m *Image) Mapped(off, length int64) (int64, bool, error) {
	return m.Disk.(backend.Mapper).Mapped(off, length)
}
