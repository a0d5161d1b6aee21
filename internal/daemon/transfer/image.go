package transfer

import (
	"cmp"
	"errors"
	"fmt"
	"path/filepath"
	"strings"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/internal/core/catalog"
)

// Image is an image on this host, with its backing files, open for reading.
type Image struct {
	Readable
	// Format is as stated, or as found.
	Format string
	disks  []backend.Disk
}

// OpenImage opens a raw or qcow2 image. With no format it is raw, or qcow2 if it
// looks so and names no other file: a guest can forge a header in a raw disk.
// A file that QEMU or cardd is writing is refused.
func OpenImage(path, format string) (*Image, error) {
	image := new(Image)
	view, err := image.open(path, format)
	if err != nil {
		return nil, errors.Join(err, image.Close())
	}
	image.Readable = view.(Readable)
	return image, nil
}

func (i *Image) open(path, format string) (backend.Disk, error) {
	depth := len(i.disks)
	if depth == catalog.MaxChain {
		return nil, fmt.Errorf("the backing files of %s form a loop, or a chain of over %d; repair it with `qemu-img rebase -u`", path, catalog.MaxChain)
	}
	file, err := backend.Open(path, backend.Options{ReadOnly: true, Frozen: true})
	if err != nil {
		return nil, err
	}
	i.disks = append(i.disks, file)
	stated := format != ""
	if !stated {
		if format, err = guessFormat(path, file, depth == 0); err != nil {
			return nil, err
		}
	}
	if i.Format = cmp.Or(i.Format, format); format == catalog.Raw {
		return file, nil
	} else if format != catalog.Qcow2 {
		return nil, fmt.Errorf("%s is said to have the format %q; only raw and qcow2 are read, so convert it with `qemu-img convert`", path, format)
	}
	header, err := InspectQcow2(path, file)
	if err != nil {
		return nil, err
	}
	var below backend.Disk
	switch name := header.BackingFile; {
	case name == "":
	case !stated:
		return nil, fmt.Errorf("%s looks like a qcow2 image over the backing file %q; if you trust it to name a file of this host, give --format qcow2, "+
			"or else --format raw to copy its bytes as they are", path, name)
	case strings.Contains(name, "://"):
		return nil, fmt.Errorf("%s has the backing file %q, which is no path; flatten it with `qemu-img convert`", path, name)
	default:
		if !filepath.IsAbs(name) {
			// Not cleaned, since ".." after a link leads elsewhere.
			dir, _ := filepath.Split(path)
			name = dir + name
		}
		if below, err = i.open(name, header.BackingFormat); err != nil && depth == 0 {
			return nil, fmt.Errorf("the backing file of %s: %w", path, err)
		} else if err != nil {
			return nil, err
		}
	}
	if err := backend.CheckQcow2(file); err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	view, err := backend.OpenQcow2(file, below, true)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	i.disks[depth] = view
	return view, nil
}

func guessFormat(path string, file backend.Disk, top bool) (string, error) {
	switch container, err := ContainerOf(file); {
	case err != nil, container == "":
		return catalog.Raw, err
	case !top:
		return "", ErrUnrecorded(path, container)
	case container == catalog.Qcow2:
		return container, nil
	default:
		return "", ErrContainer(path, container)
	}
}

// Close closes the image and its backing files.
func (i *Image) Close() (err error) {
	for _, d := range i.disks {
		err = errors.Join(err, d.Close())
	}
	return err
}
