package admin

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"strings"

	"github.com/cardd/cardd/conf"
	"github.com/cardd/cardd/internal/leaf/localsocket"
	"github.com/cardd/cardd/internal/leaf/text"
)

const (
	socketName = "admin.sock"
	minToken   = 16
)

func tokenPath(c *conf.Config) string {
	return cmp.Or(c.Admin.TokenFile, filepath.Join(c.DataDir, "admin.token"))
}

// ReadToken returns the admin token of the node that c configures.
func ReadToken(c *conf.Config) (string, error) {
	token, err := text.ReadSecret(tokenPath(c))
	if err == nil && (len(token) < minToken || strings.ContainsFunc(token, func(r rune) bool { return r <= ' ' || r > '~' })) {
		return "", fmt.Errorf("%s holds no good token; write one word of at least %d ASCII characters to it, such as `cardd keygen` prints", tokenPath(c), minToken)
	}
	return token, err
}

func ensureToken(c *conf.Config) (string, error) {
	path := tokenPath(c)
	// A crash during the first start can leave the file empty.
	if info, err := os.Stat(path); errors.Is(err, fs.ErrNotExist) || err == nil && info.Size() == 0 {
		if err := os.WriteFile(path, []byte(rand.Text()+"\n"), 0o600); err != nil {
			return "", err
		}
	}
	return ReadToken(c)
}

func socketPath(dataDir string) string { return filepath.Join(dataDir, socketName) }

// DialSocket connects to the node that runs from dataDir.
func DialSocket(ctx context.Context, dataDir string) (net.Conn, error) {
	return localsocket.Dial(ctx, dataDir, socketName)
}
