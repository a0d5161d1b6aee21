// Package fitness tests what cardd assumes of storage, with the rights of this process.
package fitness

import (
	"bytes"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/leaf/stall"
)

const (
	// Limit outlasts an NBD handshake, whose own failure says more.
	Limit = 9 * time.Second
	// ProbePrefix begins the name of every probe file.
	ProbePrefix = ".cardd-doctor-"
	// probeLife is the age at which a probe file is left over.
	probeLife = time.Minute
	probeSize = 256 << 10
)

// Examine tests a backend, or a directory by a file that it makes there. It
// returns within Limit. The findings lack their Check.
func Examine(location string, use backend.Use) []api.Finding {
	findings, err := stall.Call(location, Limit, func() ([]api.Finding, error) {
		if info, err := os.Stat(location); err == nil && info.IsDir() {
			return examineDirectory(location, use)
		}
		return examineBackend(location, use)
	}, nil)
	switch {
	case errors.Is(err, stall.ErrStalled):
		return []api.Finding{Failure(err, "check the mount, and the server behind it")}
	case err != nil:
		return []api.Finding{Failure(err, "mount or start the storage, and let the user who runs cardd read and write it")}
	}
	return findings
}

// Failure splits an error into its cause and its fix, if it names one.
func Failure(err error, fix string) api.Finding {
	if detail, own, found := strings.Cut(err.Error(), "; "); found {
		return api.Finding{Detail: detail, Fix: own}
	}
	return api.Finding{Detail: err.Error(), Fix: fix}
}

func verdict(flaws []error, format string, args ...any) (findings []api.Finding) {
	for _, flaw := range flaws {
		findings = append(findings, Failure(flaw, ""))
	}
	if len(flaws) == 0 {
		findings = append(findings, api.Finding{OK: true, Detail: fmt.Sprintf(format, args...)})
	}
	return findings
}

func examineBackend(location string, use backend.Use) ([]api.Finding, error) {
	d, err := backend.Open(location, backend.Options{ReadOnly: true})
	if err != nil {
		return nil, err
	}
	defer d.Close()
	if err := d.Read(make([]byte, min(d.Size(), 4096)), 0); err != nil {
		return nil, err
	}
	flaws := backend.Flaws(d, use)
	switch info, err := os.Stat(location); {
	case err != nil:
		return verdict(flaws, "%s answers; NBD has no locks, so keep other writers away from it", location), nil
	case info.Mode()&fs.ModeDevice != 0 && use.Writable && use.Shared:
		return verdict(flaws, "%s has O_DIRECT, locks and persistent reservations", location), nil
	}
	return verdict(flaws, "%s has O_DIRECT and locks", location), nil
}

func examineDirectory(dir string, use backend.Use) ([]api.Finding, error) {
	path, err := newProbe(dir)
	if err != nil {
		return nil, err
	}
	defer os.Remove(path)
	d, err := backend.Open(path, backend.Options{})
	if err != nil {
		return nil, err
	}
	defer d.Close()
	if err := writeAndTrim(d); err != nil {
		return nil, fmt.Errorf("%s: %w", dir, err)
	}
	holes := " and holes"
	if !punchesHoles(path) {
		holes = ", but no holes, so a trim frees no space"
	}
	findings := verdict(backend.Flaws(d, use), "%s has O_DIRECT, locks, flush%s", dir, holes)
	for i := range findings {
		findings[i].Detail = strings.ReplaceAll(findings[i].Detail, path, dir)
	}
	return findings, nil
}

func writeAndTrim(d backend.Disk) error {
	want, got := make([]byte, probeSize), make([]byte, probeSize)
	rand.Read(want)
	if err := errors.Join(d.Write(want, 0), d.Trim(0, probeSize/2), d.Flush(), d.Read(got, 0)); err != nil {
		return err
	}
	if clear(want[:probeSize/2]); !bytes.Equal(got, want) {
		return errors.New("a file does not read back as it was written and trimmed; use another file system")
	}
	return nil
}

func punchesHoles(path string) bool {
	f, err := os.OpenFile(path, os.O_WRONLY, 0)
	if err != nil {
		return false
	}
	defer f.Close()
	return unix.Fallocate(int(f.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, 0, probeSize) == nil
}

// newProbe makes an empty file in dir, which the caller removes. It collects
// those of earlier runs that never got to do so. It can hang.
func newProbe(dir string) (string, error) {
	f, err := os.CreateTemp(dir, ProbePrefix)
	if err != nil {
		return "", err
	}
	err = f.Truncate(probeSize)
	made, statErr := f.Stat()
	if err := errors.Join(err, statErr, f.Close()); err != nil {
		return "", errors.Join(err, os.Remove(f.Name()))
	}
	entries, _ := os.ReadDir(dir)
	for _, entry := range entries {
		if !strings.HasPrefix(entry.Name(), ProbePrefix) {
			continue
		}
		// Both times are from the file server's clock. While NFS 3 creates a file, it is empty and its time is a random number.
		if old, err := entry.Info(); err == nil && old.Size() > 0 && made.ModTime().Sub(old.ModTime()) > probeLife {
			_ = os.Remove(filepath.Join(dir, entry.Name()))
		}
	}
	return f.Name(), nil
}

// LockedProbe makes a file in dir for other nodes to try with CheckLocked. It can hang.
func LockedProbe(dir string) (path string, remove func(), err error) {
	if path, err = newProbe(dir); err != nil {
		return "", nil, err
	}
	// A file system that has no locks at all is reported by each node's own checks.
	held, lockErr := backend.Open(path, backend.Options{Fence: true})
	return path, func() {
		if lockErr == nil {
			_ = held.Close() // nothing was written
		}
		_ = os.Remove(path) // or else it is collected
	}, nil
}

// CheckLocked fails unless this node sees another's probe, and its lock.
func CheckLocked(probe string) error {
	if _, err := os.Stat(probe); err != nil {
		return errors.New("a new file there does not show on it")
	}
	rival, err := backend.Open(probe, backend.Options{Fence: true})
	if err == nil {
		return errors.Join(errors.New("a lock that another node holds there does not stop it"), rival.Close())
	}
	if errors.Is(err, backend.ErrFenced) {
		return nil
	}
	return err
}
