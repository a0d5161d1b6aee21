package transfer

import (
	"errors"
	"fmt"

	"github.com/cardd/cardd/backend"
)

// signatures are what the files of each container format hold at an offset,
// which counts from the end if it is negative.
var signatures = []struct {
	name  string
	at    int64
	magic string
}{
	{"qcow", 0, "QFI\xfb\x00\x00\x00\x01"},
	{"qcow2", 0, "QFI\xfb"},
	{"qed", 0, "QED\x00"},
	{"vmdk", 0, "KDMV"},
	{"vmdk", 0, "COWD"},
	{"vmdk", 0, "# Disk DescriptorFile"},
	{"vdi", 64, "\x7f\x10\xda\xbe"},
	{"vhdx", 0, "vhdxfile"},
	{"vhd (vpc)", 0, "conectix"},
	{"vhd (vpc)", -512, "conectix"},
	{"parallels", 0, "WithoutFreeSpace"},
	{"parallels", 0, "WithouFreSpacExt"},
	{"dmg", -512, "koly\x00\x00\x00\x04"},
	{"vma", 0, "VMA\x00\x00\x00\x00\x01"},
	{"gzip", 0, "\x1f\x8b\x08"},
	{"bzip2", 4, "1AY&SY"},
	{"xz", 0, "\xfd7zXZ\x00"},
	{"zstd", 0, "\x28\xb5\x2f\xfd"},
	{"lz4", 0, "\x04\x22\x4d\x18"},
	{"lzo", 0, "\x89LZO\x00\r\n\x1a\n"},
	{"zip", 0, "PK\x03\x04"},
	{"7z", 0, "7z\xbc\xaf\x27\x1c"},
	{"tar (or ova)", 257, "ustar"},
}

// ContainerOf names the image or archive format that a disk's bytes look like, or
// is empty. A guest can write any bytes, so this is advice and never a format.
func ContainerOf(d backend.Disk) (string, error) {
	head := make([]byte, min(d.Size(), 512))
	tail := make([]byte, len(head))
	if err := d.Read(head, 0); err != nil {
		return "", err
	}
	if err := d.Read(tail, d.Size()-int64(len(tail))); err != nil {
		return "", err
	}
	for _, s := range signatures {
		sector, at := head, s.at
		if at < 0 {
			sector, at = tail, int64(len(tail))+at
		}
		if end := at + int64(len(s.magic)); at >= 0 && end <= int64(len(sector)) && string(sector[at:end]) == s.magic {
			return s.name, nil
		}
	}
	return "", nil
}

// ErrContainer tells what to do with a file that looks like a container and has no stated format.
func ErrContainer(path, container string) error {
	return fmt.Errorf("%s looks like a %s file, which a guest cannot use as a disk; unpack it or convert it with `qemu-img convert`, "+
		"or give --format raw or `format: raw` to serve its bytes as they are", path, container)
}

// ErrUnrecorded is ErrContainer for a backing file.
func ErrUnrecorded(path, container string) error {
	return fmt.Errorf("the format of the backing file %s is not recorded, and it looks like %s; record it with `qemu-img rebase -u -F FORMAT`", path, container)
}

// InspectQcow2 is backend.InspectQcow2 with advice for another kind of container.
func InspectQcow2(path string, file backend.Disk) (backend.ImageInfo, error) {
	header, err := backend.InspectQcow2(file)
	if errors.Is(err, backend.ErrNotQcow2) {
		if container, _ := ContainerOf(file); container != "" {
			err = fmt.Errorf("%w, but a %s file; unpack it or convert it with `qemu-img convert`", err, container)
		}
	}
	if err != nil {
		return header, fmt.Errorf("%s: %w", path, err)
	}
	return header, nil
}
