package replay

import (
	"cmp"
	"errors"
	"net"
	"net/url"
	"strings"
)

// ParseURL splits iscsi://HOST[:PORT]/IQN[/0] into a portal and a target name.
// Its errors do not quote the URL, which may hold a secret.
func ParseURL(text string) (portal, target string, err error) {
	const form = "iscsi://HOST:PORT/IQN/0"
	if strings.Contains(text, "@") {
		return "", "", errors.New("the URL must not hold credentials; give --chap-user and --chap-secret-file")
	}
	u, err := url.Parse(text)
	if err != nil || u.Scheme != "iscsi" || u.Hostname() == "" {
		return "", "", errors.New("the URL must have the form " + form)
	}
	target, lun, _ := strings.Cut(strings.TrimPrefix(u.Path, "/"), "/")
	if target == "" || lun != "" && lun != "0" {
		return "", "", errors.New("the URL must name a target and LUN 0, as in " + form)
	}
	return net.JoinHostPort(u.Hostname(), cmp.Or(u.Port(), "3260")), target, nil
}
