package conf

// Size is a number of bytes. In YAML, JSON and flags it may carry a unit.
type Size int64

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
