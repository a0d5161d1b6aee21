package manage

import "github.com/cardd/cardd/backend"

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

// containerOf names the image or archive format that a disk's bytes look like, or
// is empty. A guest can write any bytes, so this is advice and never a format.
func containerOf(d backend.Disk) (string, error) {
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
