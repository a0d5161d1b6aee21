package text

import (
	"fmt"
	"regexp"
)

// addressPattern matches a URL, HOST:/EXPORT, USER@HOST:PATH, QEMU's PROTOCOL:NAME and \\HOST\SHARE.
var addressPattern = regexp.MustCompile(`^([^/]+:/|[^/:@]+@[^/:]+:|(?i:nfs|nbd|rbd|ssh|iscsi|gluster|smb|cifs|s3):|[0-9]+(\.[0-9]+){3}:|\\\\)`)

// CheckPath refuses the address of a network share where a path on this host is meant.
func CheckPath(path string) error {
	if addressPattern.MatchString(path) {
		return fmt.Errorf("%.80q is an address, not a path; mount it, and name the path on this host", path)
	}
	return nil
}
