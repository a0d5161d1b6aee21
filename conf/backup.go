package conf

import (
	"cmp"
	"net/url"
	"regexp"
	"strings"
)

// Backup says where backups go. An empty URL means that the node has no store.
type Backup struct {
	// URL is s3://BUCKET/PREFIX, or a directory.
	URL             string `yaml:"url"`
	Endpoint        string `yaml:"endpoint"`
	Region          string `yaml:"region"`
	CredentialsFile string `yaml:"credentials_file"`
	CAFile          string `yaml:"ca_file"`
	KeyFile         string `yaml:"key_file"`
	Bandwidth       Size   `yaml:"bandwidth"`
}

const minBackupBandwidth = 64 << 10

var (
	bucketPattern = regexp.MustCompile(`^s3://[A-Za-z0-9][A-Za-z0-9._-]{1,254}(/[^/[:cntrl:]]+)*$`)
	regionPattern = regexp.MustCompile(`^[A-Za-z0-9_-]{0,64}$`)
)

func (k *checker) completeBackup() {
	b := &k.Backup
	if *b == (Backup{}) {
		return
	}
	b.KeyFile = cmp.Or(b.KeyFile, "backup.key")
	k.path("backup.key_file", &b.KeyFile)
	k.path("backup.credentials_file", &b.CredentialsFile)
	k.path("backup.ca_file", &b.CAFile)
	if b.Bandwidth != 0 && b.Bandwidth < minBackupBandwidth {
		k.fail("backup.bandwidth", "%d bytes a second is under the least, %v; add a unit, as in 50MiB, or use 0 for no limit", b.Bandwidth, Size(minBackupBandwidth))
	}
	if k.Cluster != nil && b.KeyFile == k.Cluster.KeyFile {
		k.fail("backup.key_file", "is also the cluster's key, which `cardd key rotate` replaces; write another with `cardd keygen`")
	}
	switch {
	case b.URL == "":
		k.fail("backup.url", "is missing; name s3://BUCKET/PREFIX or a directory")
	case isURL(b.URL):
		k.completeBucket(b)
	case b.Endpoint+b.Region+b.CredentialsFile+b.CAFile != "":
		k.fail("backup.url", "%.80q is a directory, which takes no endpoint, region, credentials_file or ca_file; remove them, or write s3://BUCKET/PREFIX", b.URL)
	default:
		k.path("backup.url", &b.URL)
	}
}

func (k *checker) completeBucket(b *Backup) {
	b.URL, b.Endpoint = strings.TrimRight(b.URL, "/"), strings.TrimRight(b.Endpoint, "/")
	if !bucketPattern.MatchString(b.URL) || len(b.URL) > 800 || strings.Contains(b.URL+"/", "/../") || strings.Contains(b.URL+"/", "/./") {
		k.fail("backup.url", "is not a store; write s3://BUCKET/PREFIX or a directory, and put the server's address in endpoint")
	}
	// The value is not quoted, since it may hold a password.
	if u, err := url.Parse(b.Endpoint); b.Endpoint != "" && (err != nil || u.Scheme != "http" && u.Scheme != "https" ||
		u.Hostname() == "" || u.Port() != "" && !validPort(u.Port()) || b.Endpoint != u.Scheme+"://"+u.Host) {
		k.fail("backup.endpoint", "is not a server's address; write https://HOST[:PORT], with no bucket and no credentials")
	}
	if !regionPattern.MatchString(b.Region) {
		k.fail("backup.region", "%.80q is not a region; write one such as eu-west-1", b.Region)
	}
}

func (k *checker) backupFiles() {
	k.readText("backup.key_file", k.Backup.KeyFile, "copy it from where it is kept, or for a new store write one with `cardd keygen`")
	k.readText("backup.credentials_file", k.Backup.CredentialsFile, "write aws_access_key_id and aws_secret_access_key to it, under [default]")
}
