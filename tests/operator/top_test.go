package operator

import (
	"encoding/json"
	"fmt"
	"regexp"
	"syscall"
	"testing"

	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/testkit/testenv"
	"github.com/cardd/cardd/tests/internal/rig"
)

func TestTopSortsAndFilters(t *testing.T) {
	t.Parallel()
	shop := rig.M{"team": "shop"}
	n := rig.Start(t, 1, rig.M{"name": "cart", "size": "8MiB", "labels": shop}, rig.M{"name": "db", "size": "8MiB", "labels": shop},
		rig.M{"name": "mail", "size": "8MiB"}).Nodes[0]
	rig.Write(t, n.Login("db"), rig.Random(1, 4*mib), 0)
	mail := n.Login("mail")
	go func() {
		for mail.Read(t.Context(), make([]byte, 512), 0) == nil {
		}
	}()
	shows := func(pattern string, args ...string) {
		t.Helper()
		testenv.Eventually(t, func() error {
			if shown := n.Cardd(args...); !regexp.MustCompile(pattern).MatchString(shown) {
				return fmt.Errorf("cardd %v does not match %q:\n%s", args, pattern, shown)
			}
			return nil
		})
	}
	shows(`STATE\nmail +\d`, "top", "-n", "1")
	shows(`STATE\ndb .*\n\n$`, "top", "-n", "1", "--sort", "used", "--limit", "1")
	shows(`STATE\ndb .*\ncart .*\n\n$`, "top", "-n", "1", "--sort", "name", "--reverse", "--label", "team=shop")
	shows(`ERRORS\nread +\d`, "volume", "show", "mail")
	var status api.Status
	rig.Must(t, json.Unmarshal([]byte(n.Cardd("status", "--json", "--label", "team")), &status))
	if len(status.Volumes) != 2 {
		t.Errorf("the filter passes %+v", status.Volumes)
	}
	n.Refuses("use one of iops", "top", "--sort", "colour")

	top, keyboard := terminal(t, n, "top --interval 1h")
	awaitOutput(t, top, "by iops")
	_, err := keyboard.WriteString("u")
	rig.Must(t, err)
	awaitOutput(t, top, "by used")
}

func TestTopSaysWhenItsNodeHangs(t *testing.T) {
	t.Parallel()
	n := rig.Start(t, 1, rig.M{"name": "db", "size": "1MiB"}).Nodes[0]
	top, _ := terminal(t, n, "top")
	awaitOutput(t, top, "by iops")
	n.Signal(syscall.SIGSTOP)
	defer n.Signal(syscall.SIGCONT)
	awaitOutput(t, top, "OLD DATA: the node has not answered for ")
}
