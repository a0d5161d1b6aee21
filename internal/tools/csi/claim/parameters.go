package claim

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/cardd/cardd/conf"
	"github.com/cardd/cardd/internal/leaf/allowlist"
	"github.com/cardd/cardd/internal/leaf/label"
)

// The labels that the driver sets.
const (
	labelPrefix = Driver + "/"
	// RequestLabel has a digest of what the volume was made with, to tell a repeat from another request.
	RequestLabel = labelPrefix + "request"
)

// What the provisioner adds with --extra-create-metadata.
const (
	metadataPrefix = "csi.storage.k8s.io/"
	claimName      = metadataPrefix + "pvc/name"
	claimNamespace = metadataPrefix + "pvc/namespace"
	volumeName     = metadataPrefix + "pv/name"
)

var metadataLabels = map[string]string{claimName: labelPrefix + "claim", claimNamespace: labelPrefix + "namespace"}

// ebsLeastIOPS is what allowAutoIOPSPerGBIncrease raises a small volume to.
const ebsLeastIOPS = 100

var ebsTypes = []string{"gp2", "gp3", "io1", "io2", "sc1", "st1", "standard"}

// Class is what the parameters of a StorageClass, and of a VolumeAttributesClass over it, ask for.
type Class struct {
	conf.Settings
	SectorSize int
	// Format is for the node that makes the file system.
	Format Format

	size       int64
	iopsPerGiB int64
	raiseIOPS  bool
	metadata   map[string]string
}

// parameter is keyed by its name in lower case, since EBS ignores case.
type parameter struct {
	mutable bool
	set     func(c *Class, value string) error
}

func word(field func(*Class) *string) parameter {
	return parameter{true, func(c *Class, value string) error {
		*field(c) = value
		return nil
	}}
}

func refused(why string) parameter {
	return parameter{true, func(*Class, string) error { return errors.New(why) }}
}

func onlyFalse(why string) parameter {
	return parameter{false, func(_ *Class, value string) error {
		if on, err := boolean(value); err != nil || !on {
			return err
		}
		return errors.New(why)
	}}
}

const noEncryption = "cardd does not encrypt volumes; encrypt the shared storage or inside the pod, and leave this out"

var parameters = map[string]parameter{
	"policy":      word(func(c *Class) *string { return &c.Policy }),
	"prefetch":    word(func(c *Class) *string { return &c.Prefetch }),
	"write":       word(func(c *Class) *string { return &c.Write }),
	"flush":       word(func(c *Class) *string { return &c.Flush }),
	"reliability": word(func(c *Class) *string { return &c.Reliability }),
	"iops": {true, func(c *Class, value string) (err error) {
		c.IOPS, err = number(value)
		return err
	}},
	"bandwidth": {true, func(c *Class, value string) (err error) {
		c.Bandwidth, err = conf.ParseSize(value)
		return err
	}},
	"schedules": {true, (*Class).setSchedules},
	"labels": {true, func(c *Class, value string) error {
		labels, err := label.Parse(value)
		for _, key := range slices.Sorted(maps.Keys(labels)) {
			err = cmp.Or(err, c.setLabel(key, labels[key]))
		}
		return err
	}},
	"sector_size": {false, func(c *Class, value string) error {
		if c.SectorSize, _ = strconv.Atoi(value); c.SectorSize != 512 && c.SectorSize != 4096 {
			return errors.New("use 512 or 4096")
		}
		return nil
	}},
	"attach": {false, func(c *Class, value string) error {
		c.Attach = value
		return nil
	}},
	"allow": {false, (*Class).setNetworks},
	"chap":  refused("the driver gives each volume a secret of its own; leave this out"),

	"type": {true, func(c *Class, value string) error {
		if value = strings.ToLower(value); !slices.Contains(ebsTypes, value) {
			return fmt.Errorf("use one of %s, or leave it out", strings.Join(ebsTypes, ", "))
		}
		c.Labels[labelPrefix+"type"] = value
		return nil
	}},
	"throughput": {true, func(c *Class, value string) error {
		mibs, err := number(value)
		c.Bandwidth = conf.Size(mibs * mib)
		return err
	}},
	"iopspergb": {true, func(c *Class, value string) (err error) {
		c.iopsPerGiB, err = number(value)
		return err
	}},
	"allowautoiopspergbincrease": {true, func(c *Class, value string) (err error) {
		c.raiseIOPS, err = boolean(value)
		return err
	}},
	"encrypted":                onlyFalse(noEncryption),
	"kmskeyid":                 refused(noEncryption),
	"blockexpress":             onlyFalse("cardd has no such kind of volume; leave this out"),
	"outpostarn":               refused("cardd has one pool; leave this out"),
	"volumeinitializationrate": refused("a volume serves at full speed once it is made from a snapshot; leave this out"),
}

// rivals set the same thing.
var rivals = [][2]string{{"iops", "iopspergb"}, {"bandwidth", "throughput"}}

// number is small enough to be multiplied by a MiB, or by any size in GiB.
func number(value string) (int64, error) {
	n, err := strconv.ParseUint(value, 10, 31)
	if err != nil {
		return 0, errors.New("give a whole number from 0 to 2147483647, with no unit")
	}
	return int64(n), nil
}

func boolean(value string) (bool, error) {
	on, err := strconv.ParseBool(value)
	if err != nil {
		return false, errors.New(`use "true" or "false"`)
	}
	return on, nil
}

func (c *Class) setSchedules(value string) error {
	c.Schedules = nil
	for text := range strings.SplitSeq(value, ";") {
		if text = strings.TrimSpace(text); text != "" {
			schedule, err := conf.ParseSchedule(text)
			if err != nil {
				return err
			}
			c.Schedules = append(c.Schedules, schedule)
		}
	}
	return nil
}

func (c *Class) setNetworks(value string) error {
	for entry := range strings.SplitSeq(value, ",") {
		if entry = strings.TrimSpace(entry); !allowlist.IsNetwork(entry) {
			return errors.New("give only addresses and networks, as in 10.0.0.0/24; the driver names the initiators")
		}
		c.Allow = append(c.Allow, entry)
	}
	return nil
}

func (c *Class) setLabel(key, value string) error {
	if strings.HasPrefix(key, labelPrefix) {
		return fmt.Errorf("labels that begin with %s are the driver's; choose another key", labelPrefix)
	}
	c.Labels[key] = value
	return label.CheckOne(key, value)
}

var unfitInKey = regexp.MustCompile(`[^A-Za-z0-9._:/-]`)

// setTag takes a tagSpecification of EBS, with the three plain templates.
func (c *Class) setTag(tag string) error {
	for field, key := range map[string]string{"PVCName": claimName, "PVCNamespace": claimNamespace, "PVName": volumeName} {
		if value := c.metadata[key]; value != "" {
			tag = strings.NewReplacer("{{ ."+field+" }}", value, "{{."+field+"}}", value).Replace(tag)
		}
	}
	if strings.Contains(tag, "{{") {
		return errors.New("only {{ .PVCName }}, {{ .PVCNamespace }} and {{ .PVName }} are filled in; write the rest out")
	}
	key, value, _ := strings.Cut(tag, "=")
	if value = strings.TrimSpace(value); value == "" { // a label has one
		return nil
	}
	return c.setLabel(unfitInKey.ReplaceAllString(strings.TrimSpace(key), "_"), strings.ReplaceAll(value, ",", ";"))
}

// NewClass starts from the settings of a volume of that size.
func NewClass(settings conf.Settings, size int64) *Class {
	c := &Class{Settings: settings, size: size, Format: Format{}, metadata: map[string]string{}}
	c.Labels = map[string]string{}
	maps.Copy(c.Labels, settings.Labels)
	return c
}

// Apply takes parameters, or with onlyMutable those that a volume in use can change. An error names the one at fault.
func (c *Class) Apply(given map[string]string, onlyMutable bool) error {
	for _, key := range []string{claimName, claimNamespace, volumeName} {
		c.metadata[key] = cmp.Or(given[key], c.metadata[key])
	}
	spelt := map[string]string{}
	for _, key := range slices.Sorted(maps.Keys(given)) {
		name := strings.ToLower(key)
		if other, twice := spelt[name]; twice {
			return Invalid("the parameters %.80q and %.80q are the same; give one", other, key)
		}
		spelt[name] = key
		if err := c.apply(key, given[key], onlyMutable); err != nil {
			return Invalid("parameter %.80q: %v", key, err)
		}
	}
	for _, pair := range rivals {
		if spelt[pair[0]] != "" && spelt[pair[1]] != "" {
			return Invalid("the parameters %q and %q set the same limit; give one", spelt[pair[0]], spelt[pair[1]])
		}
	}
	if spelt["iopspergb"] != "" {
		if c.IOPS = c.iopsPerGiB * ((c.size + gib - 1) / gib); c.raiseIOPS && c.IOPS > 0 {
			c.IOPS = max(c.IOPS, ebsLeastIOPS)
		}
	}
	checked := c.Settings
	checked.CHAP = nil // the API leaves its secret out
	if err := checked.Validate(); err != nil {
		return Invalid("parameter %v", err)
	}
	return nil
}

func (c *Class) apply(key, value string, onlyMutable bool) error {
	name := strings.ToLower(key)
	p, known := parameters[name]
	switch {
	case metadataLabels[key] != "":
		c.Labels[metadataLabels[key]] = value
		return nil
	case key == volumeName:
		return nil
	case strings.HasPrefix(name, "tagspecification"):
		return c.setTag(value)
	case formatOptions[name] != nil:
		p, known = parameter{set: func(c *Class, value string) error { return c.Format.set(name, value) }}, true
	}
	if !known {
		return errors.New("there is no such parameter; see docs/kubernetes.md for those there are")
	}
	if onlyMutable && !p.mutable {
		return errors.New("it cannot change once the volume exists; put it in the StorageClass")
	}
	return p.set(c, value)
}

// RequestDigest stands for a source and parameters. A VolumeAttributesClass is no part of it, since that may change.
func RequestDigest(source string, given map[string]string) string {
	return digest(fmt.Sprintf("%q %q", source, given))
}

// WantsBackup reads the parameters of a snapshot class.
func WantsBackup(given map[string]string) (backup bool, err error) {
	for _, key := range slices.Sorted(maps.Keys(given)) {
		switch {
		case strings.HasPrefix(key, metadataPrefix):
		case strings.EqualFold(key, "backup"):
			if backup, err = boolean(given[key]); err != nil {
				return false, Invalid("parameter %q: %v", key, err)
			}
		default:
			return false, Invalid("parameter %.80q: a snapshot class has only backup; leave this out", key)
		}
	}
	return backup, nil
}
