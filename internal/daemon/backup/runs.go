package backup

import (
	"bytes"
	"context"
	"crypto/rand"
	"encoding/binary"
	"encoding/hex"
	"encoding/json"
	"errors"
	"slices"
	"strings"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/cardd/cardd/internal/daemon/backup/objects"
)

// A run is one attempt at a backup. Its records are named runs/ID.KIND.
//
// A listing is no snapshot, but it goes by name, and two orders make that enough:
// a run sorts after all that it builds on, and its records sort as below.
// docs/backup-format.md has the argument.
const (
	runFolder = "runs/"
	// A run that is not yet whole keeps the data of each run that it names.
	baseRecord = "base."
	// The run that it names has damage, which any run below its own ID may share. That ID is no run's.
	damagedRecord  = "damaged."
	manifestRecord = "manifest"
	// Whoever ends another's run announces that first.
	revokedRecord = "revoked"
	// This is written first and once. Without it a run is over for good.
	startedRecord = "started"
	// A restore keeps the backup that it reads.
	holdRecord = "used-by."

	maxRecord     = 256 << 10
	recordsAtOnce = 16
)

// runID is a count that is above those of all runs that it has seen, and random bytes.
type runID [16]byte

const countSize = 4

func (id runID) String() string { return hex.EncodeToString(id[:]) }

func (id runID) before(other runID) bool { return bytes.Compare(id[:], other[:]) < 0 }

func (id runID) record(kind string) string { return runFolder + id.String() + "." + kind }

func parseRunID(text string) (id runID, ok bool) {
	raw, _ := hex.DecodeString(text) // the comparison covers it
	copy(id[:], raw)
	return id, id.String() == text
}

func nextRunID(runs []*run) (id runID) {
	if len(runs) > 0 {
		binary.BigEndian.PutUint32(id[:], binary.BigEndian.Uint32(runs[len(runs)-1].id[:])+1)
	}
	rand.Read(id[countSize:])
	return id
}

// record is the content of every kind.
type record struct {
	Info Info `json:"info,omitzero"`
	Root link `json:"root,omitzero"`
	// Packs says that a base is an unfinished run, whose packs are all kept.
	Packs  bool   `json:"packs,omitempty"`
	Holder string `json:"holder,omitempty"`
}

// run is what a listing shows of one.
type run struct {
	id                         runID
	manifest, revoked, started bool
	bases, damaged             []runID
	// failed says that another ID's damaged names this run.
	failed bool
	// holds and all have the names of objects.
	holds, all []string
	active     time.Time

	// These are set by describe.
	record
	damage error
}

func (r *run) whole() bool      { return r.started && r.manifest }
func (r *run) unfinished() bool { return r.started && !r.manifest }

// over is a run whose records wait for a sweep.
func (r *run) over() bool { return !r.started && len(r.holds) == 0 && len(r.damaged) == 0 }

// sound is a whole run with nothing known against it.
func (r *run) sound() bool {
	return r.whole() && !r.revoked && r.damage == nil && !r.failed
}

func (r *run) note(o objects.Object, kind string) {
	r.all = append(r.all, o.Name)
	if o.Modified.After(r.active) {
		r.active = o.Modified
	}
	word, rest, _ := strings.Cut(kind, ".")
	other, named := parseRunID(rest)
	switch {
	case kind == manifestRecord:
		r.manifest = true
	case kind == revokedRecord:
		r.revoked = true
	case kind == startedRecord:
		r.started = true
	case named && word+"." == baseRecord:
		r.bases = append(r.bases, other)
	case named && word+"." == damagedRecord:
		r.damaged = append(r.damaged, other)
	case named && word+"." == holdRecord:
		r.holds = append(r.holds, o.Name)
	}
}

// survey lists the runs whose IDs have a prefix, in order.
func (v *vault) survey(ctx context.Context, prefix string) (runs []*run, err error) {
	err = v.listInOrder(ctx, runFolder+prefix, func() { runs = nil }, func(o objects.Object) error {
		name, kind, _ := strings.Cut(strings.TrimPrefix(o.Name, runFolder), ".")
		if id, ok := parseRunID(name); ok {
			if len(runs) == 0 || runs[len(runs)-1].id != id {
				runs = append(runs, &run{id: id})
			}
			runs[len(runs)-1].note(o, kind)
		}
		return nil
	})
	for _, finding := range runs {
		for _, id := range finding.damaged {
			if at := slices.IndexFunc(runs, func(r *run) bool { return r.id == id }); at >= 0 {
				runs[at].failed = true
			}
		}
	}
	return runs, err
}

// look is survey for one run, which may be gone.
func (v *vault) look(ctx context.Context, id runID) (*run, error) {
	runs, err := v.survey(ctx, id.String()+".")
	if len(runs) == 0 {
		return &run{id: id}, err
	}
	return runs[0], err
}

// describe is survey with each run's manifest, or failing that another record that names it.
func (v *vault) describe(ctx context.Context) ([]*run, error) {
	runs, err := v.survey(ctx, "")
	if err != nil {
		return nil, err
	}
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(recordsAtOnce)
	for _, r := range runs {
		group.Go(func() (err error) {
			if r.manifest {
				r.record, err = v.manifest(ctx, r.id)
			}
			if isAbsence(err) {
				r.manifest, r.started = false, false // deleted since the listing
				return nil
			}
			if isDamage(err) {
				r.damage, err = err, nil
			}
			if err == nil && r.started && (!r.manifest || r.damage != nil) {
				r.record, err = v.readRecord(ctx, r.id.record(startedRecord))
			}
			if err == nil && r.Info.Volume == "" && len(r.holds) > 0 {
				r.record, err = v.readRecord(ctx, r.holds[0])
			}
			if isDamage(err) {
				return nil // it has no name
			}
			return err
		})
	}
	return runs, group.Wait()
}

// manifest may answer from memory, since a manifest never changes.
func (v *vault) manifest(ctx context.Context, id runID) (rec record, err error) {
	if rec = v.manifests.peek(id); rec.Info.ID != "" {
		return rec, nil
	}
	// The load is not shared, or one caller's cancellation would fail the others.
	if rec, err = v.readRecord(ctx, id.record(manifestRecord)); err != nil {
		return rec, err
	}
	return v.manifests.get(id, func() (record, error) { return rec, nil })
}

func (v *vault) readRecord(ctx context.Context, name string) (rec record, err error) {
	data, err := v.small(ctx, name, 0, maxRecord)
	if err == nil {
		data, err = v.keys.openRecord(name, data)
	}
	if err == nil && json.Unmarshal(data, &rec) != nil {
		err = damaged(name)
	}
	return rec, err
}

func (v *vault) writeRecord(ctx context.Context, name string, rec record) error {
	plain, err := json.Marshal(rec)
	if err != nil {
		return err
	}
	if len(plain)+recordOverhead > maxRecord {
		return errors.New("the volume's settings are too long for a backup")
	}
	return v.store.Put(ctx, name, v.keys.sealRecord(nil, name, plain))
}

// revoke ends a run unless it is whole. Its maker writes the manifest and then
// looks for this record, so at least one of the two sees the other.
func (v *vault) revoke(ctx context.Context, id runID) error {
	if err := v.writeRecord(ctx, id.record(revokedRecord), record{}); err != nil {
		return err
	}
	now, err := v.look(ctx, id)
	if err != nil || now.manifest {
		return err
	}
	return v.store.Delete(ctx, id.record(startedRecord))
}
