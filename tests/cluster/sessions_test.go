package cluster

import (
	"errors"
	"os"
	"path/filepath"
	"testing"

	"github.com/cardd/cardd/internal/testkit/testenv"
	"github.com/cardd/cardd/internal/tools/initiator"
	"github.com/cardd/cardd/tests/internal/rig"
)

func requireCHAP(t *testing.T, n *rig.Node, volume, secret string) initiator.Options {
	file := filepath.Join(t.TempDir(), "secret")
	rig.Must(t, os.WriteFile(file, []byte(secret), 0o600))
	n.Cardd("volume", "set", volume, "--chap-user", "vm", "--chap-secret-file", file)
	return initiator.Options{Target: rig.Target(volume), CHAP: &initiator.Credentials{User: "vm", Secret: secret}}
}

func TestASessionEndsWithItsAccess(t *testing.T) {
	t.Parallel()
	c := rig.Start(t, 2, db)
	a, b := c.Nodes[0], c.Nodes[1]
	ends := func(s *initiator.Session) {
		t.Helper()
		testenv.Eventually(t, func() error {
			if err := s.Ping(t.Context()); !errors.Is(err, initiator.ErrClosed) {
				return errors.Join(errors.New("the session goes on"), err)
			}
			return nil
		})
	}
	revoked, kept := dial(t, b, initiator.Options{Target: rig.Target("db"), Initiator: "iqn.2026-12.test:old"}), b.Login("db")
	a.Cardd("volume", "set", "db", "--allow", initiator.DefaultName)
	ends(revoked)
	rig.Write(t, kept, make([]byte, 512), 0)

	proved := dial(t, b, requireCHAP(t, b, "db", "the-first-secret"))
	ends(kept)
	b.Cardd("volume", "set", "db", "--iops", "1000")
	rig.Write(t, proved, make([]byte, 512), 0)
	requireCHAP(t, a, "db", "the-second-secret")
	ends(proved)
}

func TestExtendedCopyNeedsTheSecretOfBothVolumes(t *testing.T) {
	t.Parallel()
	a := rig.Start(t, 1, db, rig.M{"name": "other", "backend": "pool/other.img", "size": "16MiB"}).Nodes[0]
	source, destination, data := dial(t, a, requireCHAP(t, a, "other", "the-first-secret")), a.Login("db"), rig.Random(1, mib)
	rig.Write(t, source, data, 0)
	command, list := copyBetween(t, source, destination)
	if status(t, destination, command, list, 0).Err() == nil {
		t.Error("a session without CHAP copied from a volume that requires it")
	}
	rig.Expect(t, destination, make([]byte, mib), mib)

	destination = dial(t, a, requireCHAP(t, a, "db", "the-first-secret"))
	rig.Must(t, status(t, destination, command, list, 0).Err())
	rig.Expect(t, destination, data, mib)
}
