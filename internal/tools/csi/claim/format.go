package claim

import (
	"cmp"
	"errors"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/container-storage-interface/spec/lib/go/csi"
)

// Format is how a file system is to be made, under EBS's names in lower case. It travels as the volume's context.
type Format map[string]string

// formatOptions has the arguments of mkfs for each kind of file system that takes the option. The value is appended.
var formatOptions = map[string]map[string][]string{
	"fstype":          {},
	"blocksize":       {"ext3": {"-b", ""}, "ext4": {"-b", ""}, "xfs": {"-b", "size="}},
	"inodesize":       {"ext3": {"-I", ""}, "ext4": {"-I", ""}, "xfs": {"-i", "size="}},
	"bytesperinode":   {"ext3": {"-i", ""}, "ext4": {"-i", ""}},
	"numberofinodes":  {"ext3": {"-N", ""}, "ext4": {"-N", ""}},
	"ext4clustersize": {"ext4": {"-C", ""}},
	"ext4bigalloc":    {"ext4": {"-O", "bigalloc"}},
}

func (f Format) set(name, value string) error {
	switch name {
	case "fstype":
		if f[name] = strings.ToLower(value); checkFileSystem(f[name]) != nil {
			return errors.New("use ext4, xfs or ext3")
		}
		return nil
	case "ext4bigalloc":
		on, err := boolean(value)
		if on {
			f[name] = "true"
		}
		return err
	}
	n, err := number(value)
	f[name] = strconv.FormatInt(n, 10)
	return err
}

// FormatIn reads a volume's context, in which Kubernetes has keys of its own.
func FormatIn(context map[string]string) (Format, error) {
	f := Format{}
	for key, value := range context {
		if name := strings.ToLower(key); formatOptions[name] != nil {
			if err := f.set(name, value); err != nil {
				return nil, Invalid("volume attribute %q: %v", key, err)
			}
		}
	}
	return f, nil
}

// Arguments gives the kind of file system to make, and the options for its mkfs.
func (f Format) Arguments(asked string) (kind string, args []string, _ error) {
	kind = cmp.Or(asked, f["fstype"], "ext4")
	if f["ext4clustersize"] != "" && f["ext4bigalloc"] == "" {
		return "", nil, Invalid(`parameter "ext4ClusterSize" needs ext4BigAlloc: "true"`)
	}
	for _, name := range slices.Sorted(maps.Keys(f)) {
		switch option := formatOptions[name][kind]; {
		case name == "fstype":
		case option == nil:
			return "", nil, Invalid("parameter %q does not apply to %s; leave it out", name, kind)
		case name == "ext4bigalloc":
			args = append(args, option...)
		default:
			args = append(args, option[0], option[1]+f[name])
		}
	}
	return kind, args, nil
}

// LeastSize is what the mkfs of a capability needs. EBS never gives less than 1 GiB, so claims for less do work there.
func (f Format) LeastSize(c *csi.VolumeCapability) int64 {
	switch {
	case c.GetMount() == nil:
		return 0
	case cmp.Or(FileSystem(c), f["fstype"]) == "xfs":
		return 320 * mib
	}
	return 8 * mib
}
