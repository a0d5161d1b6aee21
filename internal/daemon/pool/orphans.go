package pool

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/leaf/stall"
)

const (
	// intentLife outlasts every command that enters a new layer into the catalog.
	intentLife = 10 * time.Minute
	// litterLife outlasts every use of a temporary file or a doctor's probe.
	litterLife = 30 * time.Second
)

// litter matches the names that cardd uses only for moments.
var litter = regexp.MustCompile(`^\.cardd-([0-9]+\.tmp|doctor-.+)$`)

var reserved = regexp.MustCompile(`/\.cardd(/pool|/home|/[^/]*\.(layer|volumes)|-[^/]*)?$|\.merging-[0-9a-f]{8}\.qcow2$|\.[0-9a-f]{8}\.partial$`)

// Reserved reports whether path is that of a note or of a temporary file.
func Reserved(path string) bool { return reserved.MatchString(path) }

// intents are this node's notes on files with random names that it is making.
// Only a file that one of them names is ever taken for an orphan. So a catalog
// that has lost a volume never costs that volume's files.
type intents struct {
	mu  sync.Mutex
	dir string
	// until is when each intent of this process lapses; zero for never.
	until map[string]time.Time
	// seen is when each piece of litter was first found.
	seen map[string]time.Time
}

type intent struct {
	Path string `json:"path"`
}

// KeepIntentsIn names the directory of this node's intents. Without one it keeps none.
func (d *Directory) KeepIntentsIn(dir string) {
	d.intents.mu.Lock()
	defer d.intents.mu.Unlock()
	d.intents.dir, d.intents.until = dir, map[string]time.Time{}
}

// Intend implements Pool.
func (d *Directory) Intend(layer catalog.Layer) { d.intend(layer.Backend, time.Now().Add(intentLife)) }

// Keep implements Pool.
func (d *Directory) Keep(layer catalog.Layer) (done func()) {
	d.intend(layer.Backend, time.Time{})
	return func() { d.intents.hold(layer.Backend, time.Now()) }
}

// scratch comes before a file with a random name is made for long work. Done
// removes what is left of it.
func (d *Directory) scratch(path string) (done func()) {
	release := d.Keep(catalog.Layer{Backend: path})
	return func() {
		// What stays is collected.
		_ = stall.Do(filepath.Dir(path), poolPatience, func() error { return os.Remove(path) })
		release()
	}
}

func (i *intents) hold(path string, until time.Time) (dir string) {
	i.mu.Lock()
	defer i.mu.Unlock()
	if i.dir != "" {
		i.until[path] = until
	}
	return i.dir
}

func (d *Directory) intend(path string, until time.Time) {
	dir := d.intents.hold(path, until)
	if dir == "" {
		return
	}
	// Nothing is synced: a lost intent costs only the space of an orphan.
	err := stall.Do(dir, shortPatience, func() error {
		if err := os.MkdirAll(dir, 0o700); err != nil {
			return err
		}
		return os.WriteFile(filepath.Join(dir, catalog.NewID()), encodeNote(intent{path}), 0o600)
	})
	if err != nil {
		d.log.Debug("cannot note a new file", zap.String("path", path), zap.Error(err))
	}
}

func (i *intents) held(path string) bool {
	i.mu.Lock()
	defer i.mu.Unlock()
	until, ours := i.until[path]
	return ours && (until.IsZero() || time.Now().Before(until))
}

// CollectOrphans removes the files that this node began and no command
// finished. Current returns the catalog with every change that has been made.
func (d *Directory) CollectOrphans(current func() (*catalog.State, error)) error {
	dir := d.intents.dir
	notes, err := stall.Call(dir, Patience, func() (map[string]string, error) { return readIntents(dir) }, nil)
	if err != nil || len(notes) == 0 {
		return err
	}
	// An intent that lapses after this look at the catalog may have been entered meanwhile.
	held := map[string]bool{}
	for _, path := range notes {
		held[path] = d.intents.held(path)
	}
	state, err := current()
	if err != nil {
		return err
	}
	named := map[string]bool{}
	for _, record := range state.Layers {
		named[filepath.Base(record.Backend)] = true
	}
	for note, path := range notes {
		if entered := named[filepath.Base(path)]; !entered && held[path] {
			continue
		} else if !entered {
			if failure := d.removeOrphan(path); failure != nil {
				err = errors.Join(err, failure)
				continue
			}
		}
		err = errors.Join(err, stall.Do(dir, Patience, func() error { return os.Remove(note) }))
		d.intents.mu.Lock()
		delete(d.intents.until, path)
		d.intents.mu.Unlock()
	}
	return err
}

func readIntents(dir string) (map[string]string, error) {
	entries, err := os.ReadDir(dir)
	if Absent(err) {
		return nil, nil
	}
	notes := map[string]string{}
	for _, entry := range entries {
		var found intent
		if path := filepath.Join(dir, entry.Name()); readNote(path, &found) == nil {
			notes[path] = found.Path
		} else if info, err := entry.Info(); err == nil && time.Since(info.ModTime()) > intentLife {
			_ = os.Remove(path) // a crash tore it
		}
	}
	return notes, err
}

func (d *Directory) removeOrphan(path string) error {
	if _, err := d.Adopt(catalog.Layer{Backend: path}); err != nil {
		return err // it may be in a pool that is not mounted
	}
	return stall.Do(filepath.Dir(path), Patience, func() error {
		// A layer that has been served has a claim, whatever the catalog remembers.
		if c, err := d.ReadClaim(path); err != nil || c.Cluster != "" {
			return nil
		}
		err := os.Remove(path)
		if err == nil {
			d.log.Info("removed a file that a command left unfinished", zap.String("path", path))
		}
		if Absent(err) {
			return nil
		}
		return err
	})
}

// SweepLitter removes old temporary files and probes from the pool and from dirs.
func (d *Directory) SweepLitter(dirs []string) (err error) {
	if pool, failure := d.Check(); failure == nil && pool.Dir != "" {
		dirs = append([]string{pool.Dir}, dirs...)
	}
	seen := map[string]time.Time{}
	for _, dir := range dirs {
		found, failure := stall.Call(dir, poolPatience, func() (map[string]time.Time, error) { return findLitter(dir), nil }, nil)
		err = errors.Join(err, failure)
		for path, modified := range found {
			// The server's clock may be wrong by minutes, so a young file is timed here.
			first, known := d.intents.seen[path]
			if !known {
				first = time.Now()
			}
			if seen[path] = first; time.Since(first) > litterLife || known && time.Since(modified) > intentLife {
				if failure := stall.Do(dir, poolPatience, func() error { return os.Remove(path) }); !errors.Is(failure, fs.ErrNotExist) && failure != nil {
					err = errors.Join(err, fmt.Errorf("collect: %w", failure))
				}
			}
		}
	}
	d.intents.seen = seen
	return err
}

func findLitter(dir string) map[string]time.Time {
	found := map[string]time.Time{}
	for _, dir := range []string{dir, filepath.Join(dir, notesDir)} {
		entries, _ := os.ReadDir(dir)
		for _, entry := range entries {
			if name := entry.Name(); strings.HasPrefix(name, ".cardd-") && litter.MatchString(name) && entry.Type().IsRegular() {
				if info, err := entry.Info(); err == nil {
					found[filepath.Join(dir, name)] = info.ModTime()
				}
			}
		}
	}
	return found
}
