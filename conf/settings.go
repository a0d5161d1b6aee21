package conf

import (
	"errors"
	"fmt"
	"regexp"
	"strings"
	"unicode"

	"github.com/cardd/cardd/internal/leaf/allowlist"
	"github.com/cardd/cardd/internal/leaf/label"
)

const (
	maxName  = 63
	maxAllow = 256
	// RFC 7143, 9.2.1 forbids secrets under 96 bits on a link without IPsec.
	minSecret = 12
	maxSecret = 255
	// minBandwidth catches a limit typed without its unit.
	minBandwidth = 4 << 10
)

// Settings are the properties of a volume that do not name its storage. A zero
// field means the default.
type Settings struct {
	Policy      string   `json:"policy,omitempty"      yaml:"policy"`
	Prefetch    string   `json:"prefetch,omitempty"    yaml:"prefetch"`
	Write       string   `json:"write,omitempty"       yaml:"write"`
	Flush       string   `json:"flush,omitempty"       yaml:"flush"`
	Reliability string   `json:"reliability,omitempty" yaml:"reliability"`
	IOPS        int64    `json:"iops,omitempty"        yaml:"iops"`
	Bandwidth   Size     `json:"bandwidth,omitempty"   yaml:"bandwidth"`
	Allow       []string `json:"allow,omitempty"       yaml:"allow"`
	CHAP        *CHAP    `json:"chap,omitempty"        yaml:"chap"`
	// Schedules are not inherited by clones.
	Schedules []Schedule `json:"schedules,omitempty" yaml:"schedules"`
	// Attach is "shared", or "exclusive" for one initiator at a time.
	Attach string `json:"attach,omitempty" yaml:"attach"`
	// Labels select volumes in lists, tokens' scopes and quotas.
	Labels map[string]string `json:"labels,omitempty" yaml:"labels"`
}

// CHAP holds a volume's credentials. The mutual pair is what the target proves
// to the initiator. Load reads each secret from its file.
type CHAP struct {
	User             string `json:"user"                    yaml:"user"`
	Secret           string `json:"secret,omitempty"        yaml:"-"`
	SecretFile       string `json:"-"                       yaml:"secret_file"`
	MutualUser       string `json:"mutual_user,omitempty"   yaml:"mutual_user"`
	MutualSecret     string `json:"mutual_secret,omitempty" yaml:"-"`
	MutualSecretFile string `json:"-"                       yaml:"mutual_secret_file"`
}

// Validate checks the settings, secrets included.
func (s Settings) Validate() error {
	var all []error
	report := func(key string, err error) {
		if err != nil {
			all = append(all, fmt.Errorf("%s: %w", key, err))
		}
	}
	s.check(report)
	if s.CHAP != nil {
		s.CHAP.check(report, "")
	}
	return errors.Join(all...)
}

// check reports on all but the credentials.
func (s Settings) check(report func(key string, err error)) {
	report("policy", oneOf(s.Policy, "none", "local", "hdc", "hscc", "gms"))
	report("prefetch", oneOf(s.Prefetch, "off", "auto"))
	report("attach", oneOf(s.Attach, "shared", "exclusive"))
	report("write", oneOf(s.Write, "through", "back"))
	report("flush", oneOf(s.Flush, "disk", "journal", "peers"))
	report("reliability", oneOf(s.Reliability, "low", "medium", "high"))
	if s.IOPS < 0 {
		report("iops", errors.New("is negative; use 0 for no limit"))
	}
	if s.Bandwidth != 0 && s.Bandwidth < minBandwidth {
		report("bandwidth", fmt.Errorf("%d bytes a second is too little; add a unit, as in 125MiB, or use 0 for no limit", s.Bandwidth))
	}
	checkSchedules(s.Schedules, report)
	report("labels", label.Check(s.Labels))
	if len(s.Allow) > maxAllow {
		report("allow", fmt.Errorf("has over %d entries; use patterns with * and networks", maxAllow))
		return
	}
	for i, entry := range s.Allow {
		report(fmt.Sprintf("allow[%d]", i), checkAllow(entry))
	}
}

// check reports on the credentials. Their keys end in suffix where the secrets
// came from files.
func (c *CHAP) check(report func(key string, err error), suffix string) {
	report("chap.user", checkUser(c.User))
	report("chap.secret"+suffix, checkSecret(c.Secret))
	if c.MutualUser == "" && c.MutualSecret == "" {
		return
	}
	report("chap.mutual_user", checkUser(c.MutualUser))
	err := checkSecret(c.MutualSecret)
	if err == nil && c.MutualSecret == c.Secret {
		err = errors.New("one secret serves both directions, which lets an attacker reflect a challenge; use two secrets")
	}
	report("chap.mutual_secret"+suffix, err)
}

func checkUser(user string) error {
	if user == "" || len(user) > 255 || strings.ContainsFunc(user, unicode.IsControl) {
		return errors.New("give a user name of 1 to 255 characters on one line")
	}
	return nil
}

func checkSecret(secret string) error {
	if len(secret) < minSecret || len(secret) > maxSecret {
		return fmt.Errorf("the secret has %d characters; use %d to %d (Windows takes at most 16)", len(secret), minSecret, maxSecret)
	}
	if strings.ContainsFunc(secret, unicode.IsControl) {
		return errors.New("the secret holds a line break or control character; use one line of text")
	}
	return nil
}

var (
	initiatorPattern = regexp.MustCompile(`^(?i:iqn|eui|naa|\*)[^\s,/[:cntrl:]]{0,220}$`)
	namePattern      = regexp.MustCompile(`^[a-z0-9]+([.-]+[a-z0-9]+)*$`)
	notInName        = regexp.MustCompile(`[^a-z0-9]+`)
)

func checkAllow(entry string) error {
	if allowlist.IsNetwork(entry) || initiatorPattern.MatchString(entry) {
		return nil
	}
	return fmt.Errorf(`%.80q is no initiator name, address or network; write one to an entry, as in "iqn.1993-08.org.debian:01:*", 10.0.0.5 or 10.0.0.0/24`, entry)
}

// ValidateName checks the name of a volume or snapshot. A good name is safe in
// an iSCSI name, a file name and a URL.
func ValidateName(name string) error {
	switch {
	case name == "":
		return errors.New("the name is missing; give one such as db or vm-1")
	case len(name) > maxName:
		return fmt.Errorf("the name has %d characters; use at most %d", len(name), maxName)
	case namePattern.MatchString(name):
		return nil
	}
	example := strings.Trim(notInName.ReplaceAllString(strings.ToLower(name), "-"), "-")
	if example == "" {
		example = "vm-1"
	}
	return fmt.Errorf("%q is not a valid name; use a-z and 0-9, with dots or hyphens between them, as in %q", name, example)
}
