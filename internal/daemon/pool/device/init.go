package device

import (
	"crypto/rand"
	"errors"
	"fmt"
	"slices"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/conf"
	"github.com/cardd/cardd/internal/core/extents"
	"github.com/cardd/cardd/internal/leaf/fault"
	"github.com/cardd/cardd/internal/leaf/signature"
)

// Init makes a device a pool. Without force it refuses one that holds anything known.
func Init(location string, force bool) (extents.Superblock, error) {
	made, err := initOnce(location, force)
	if force && errors.Is(err, backend.ErrFenced) && evictAll(location) == nil {
		return initOnce(location, force)
	}
	return made, err
}

func initOnce(location string, force bool) (extents.Superblock, error) {
	m, err := backend.Open(location, backend.Options{Fence: true})
	if err != nil {
		return extents.Superblock{}, err
	}
	made, err := format(m, location, force)
	return made, errors.Join(err, m.Close())
}

func format(m backend.Disk, location string, force bool) (made extents.Superblock, err error) {
	if m.Size() < extents.MinDevice {
		return made, fault.Errorf(fault.ErrInvalid, "%s has %s, and a pool needs at least %s; use a larger device", location, conf.Size(m.Size()), conf.Size(extents.MinDevice))
	}
	if !force {
		if holds, err := contents(m); err != nil {
			return made, err
		} else if holds != "" {
			return made, fault.Errorf(fault.ErrConflict, "%s holds %s; check the name, or add --force to destroy that", location, holds)
		}
	}
	made.Geometry = extents.GeometryFor(m.Size())
	rand.Read(made.ID[:])
	end := made.Offset(made.Extents)
	// What it was goes first, and what it is comes last.
	for _, step := range []func() error{
		func() error { return errors.Join(m.Trim(0, extents.DataStart), m.Trim(end, m.Size()-end)) },
		m.Flush,
		func() error { return eachRun(m, made.Geometry, made.Tables(), m.Trim) },
		m.Flush,
		func() error { return writeLabel(m, made, 0) },
	} {
		if err := step(); err != nil {
			return made, err
		}
	}
	return made, nil
}

func contents(m backend.Disk) (string, error) {
	switch found, err := readLabel(m); {
	case err == nil && found.Cluster != "":
		return fmt.Sprintf("the pool %s of cluster %s", found.ID, found.Cluster), nil
	case err == nil:
		return fmt.Sprintf("the pool %s", found.ID), nil
	case errors.Is(err, extents.ErrNewer):
		return "a pool of a newer cardd", nil
	case errors.Is(err, extents.ErrDamaged):
		return "a damaged pool", nil
	case !errors.Is(err, extents.ErrNotPool):
		return "", err
	}
	return signature.Of(m)
}

// IDOn is that of the pool on a disk, if it holds one.
func IDOn(disk backend.Disk) (id string, isPool bool) {
	sound := func(at int64) bool {
		_, err := readPage(disk, at, extents.DecodeSuperblock)
		return err == nil
	}
	// Two pages rule most disks out, where readLabel reads megabytes to say what else they hold.
	if disk.Size() < extents.DataStart || !slices.ContainsFunc(extents.Superblocks[:], sound) {
		return "", false
	}
	found, err := readLabel(disk)
	return found.ID.String(), err == nil
}
